import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';

type Admits = (authorization: string, secretId: string) => boolean;

/** GetSecretValue on loopback, with the current and the previous version of each secret. */
export async function startSecretsManager(admits: Admits = () => true) {
  const versions = new Map<string, { SecretString: string; CreatedDate: number }[]>();
  const state = { reads: 0, refusing: false };
  const server = http.createServer(async (request, response) => {
    const { SecretId, VersionStage } = (await json(request)) as { SecretId: string; VersionStage?: string };
    const answer = (status: number, body: object) =>
      response.writeHead(status, { 'content-type': 'application/x-amz-json-1.1' }).end(JSON.stringify(body));
    state.reads++;
    const known = request.headers['x-amz-target'] === 'secretsmanager.GetSecretValue';
    if (!known || state.refusing || !admits(request.headers.authorization ?? '', SecretId))
      return answer(400, { __type: 'AccessDeniedException', Message: 'Not authorized' });
    const version = versions.get(SecretId)?.[VersionStage === 'AWSPREVIOUS' ? 1 : 0];
    return version ? answer(200, version) : answer(400, { __type: 'ResourceNotFoundException', Message: 'Not found' });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    state,
    put(id: string, value: unknown) {
      const SecretString = typeof value === 'string' ? value : JSON.stringify(value);
      versions.set(id, [{ SecretString, CreatedDate: Date.now() / 1000 }, ...(versions.get(id) ?? [])]);
    },
    close() {
      server.close().closeAllConnections();
    },
  };
}

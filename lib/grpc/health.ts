import type { INamespace } from 'protobufjs/light.js';
import { GrpcError, STATUS } from './framing.ts';
import { methodsOf } from './protobuf.ts';
import { type Handler, type Server, unary } from './server.ts';

const [SERVING, NOT_SERVING, SERVICE_UNKNOWN] = [1, 2, 3];

const METHODS = {
  Check: { requestType: 'Question', responseType: 'Status' },
  List: { requestType: 'Question', responseType: 'Statuses' },
  Watch: { requestType: 'Question', responseType: 'Status', responseStream: true },
};
const V1: object = {
  Health: { methods: METHODS },
  Question: { fields: { service: { id: 1, type: 'string' } } },
  Status: { fields: { status: { id: 1, type: 'int32' } } },
  Statuses: { fields: { statuses: { id: 1, keyType: 'string', type: 'Status' } } },
};
const CONTRACT = { nested: { grpc: { nested: { health: { nested: { v1: { nested: V1 } } } } } } } as INamespace;

const method = methodsOf(CONTRACT, 'grpc.health.v1.Health');

/** Adds the standard health service, for the whole server and for `service`. Returns a setter for their status. */
export function addHealth(server: Pick<Server, 'add'>, service: string): (isServing: boolean) => void {
  let status = NOT_SERVING;
  const healthOf = (name: string): { status: number } => ({
    status: name === '' || name === service ? status : SERVICE_UNKNOWN,
  });
  const watchers = new Set<() => void>();
  const add = (name: keyof typeof METHODS, handler: Handler<{ service: string }, object>): void =>
    server.add(method(name), handler, 'public');
  add(
    'Check',
    unary(async ({ service: name }) => {
      if (healthOf(name).status === SERVICE_UNKNOWN) throw new GrpcError(STATUS.notFound, 'There is no such service');
      return healthOf(name);
    }),
  );
  add(
    'List',
    unary(async () => ({ statuses: { '': healthOf(''), [service]: healthOf(service) } })),
  );
  add('Watch', ({ send }) => {
    let watched = '';
    const tell = (): void => send(healthOf(watched));
    return {
      receive({ service: name }): void {
        watched = name;
        watchers.add(tell);
        tell();
      },
      closed: (): void => void watchers.delete(tell),
    };
  });
  return (isServing) => {
    status = isServing ? SERVING : NOT_SERVING;
    for (const tell of watchers) tell();
  };
}

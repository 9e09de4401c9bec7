import { execFile } from 'node:child_process';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { temporaryFolder } from '../rig/folder.ts';
import { NODE_24 } from './deployment.ts';

/** Docker may not be there, so the build stage's COPY and RUN lines are followed by hand. */
test("the Dockerfile's build stage makes the command from what .dockerignore admits, without the CDK", async () => {
  const cwd = temporaryFolder();
  const env = { ...process.env, PATH: `${dirname(NODE_24)}:${process.env.PATH}` };
  const shell = (script: string) => promisify(execFile)('sh', ['-c', script], { cwd, env });
  const admitted = readFileSync('.dockerignore', 'utf8').match(/(?<=^!).+/gm) ?? [];
  const [, buildStage] = readFileSync('Dockerfile', 'utf8')
    .replaceAll('\\\n', '')
    .split(/^FROM /m);

  for (const [, instruction, rest] of buildStage.matchAll(/^(COPY|RUN) (.+)/gm)) {
    if (instruction === 'RUN') await shell(rest);
    else {
      const paths = admitted.filter((path) => rest === '. .' || rest.split(' ').includes(path));
      for (const path of paths) cpSync(path, join(cwd, path), { recursive: true });
    }
  }
  expect(readdirSync(join(cwd, 'node_modules')).filter((name) => name.includes('cdk'))).toEqual([]);
  const { stdout } = await shell('rm -r node_modules && node dist/image/app/cli.mjs --help');
  expect(stdout).toContain('serve');
}, 180_000);

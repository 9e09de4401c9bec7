import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };

/** One message of the AWS SDK quotes an import in brackets. */
const IMPORT = /(?:(?<!\[)\bimport\b[\w\s{},*$]*?|\}\s*from\s*|\bimport\()"((?:@[\w-]+\/)?\w[\w:.-]*)[/"]/g;

it('builds files that import no package but the peers of the construct', () => {
  const files = readdirSync('dist', { recursive: true, encoding: 'utf8' }).filter((name) => /\.m?js$/.test(name));
  const imported = files.flatMap((file) =>
    [...readFileSync(`dist/${file}`, 'utf8').matchAll(IMPORT)].map(([, name]) => name),
  );
  expect(new Set(imported.filter((name) => !isBuiltin(name)))).toEqual(new Set(Object.keys(manifest.peerDependencies)));
});

it.each(['dist', 'dist/lambda', 'dist/image/app'])('%s has the licences of what is bundled there', (folder) => {
  expect(readFileSync(`${folder}/THIRD-PARTY.txt`, 'utf8')).toMatch(/^zod \d.*\n\nMIT License/m);
});

/** The text of a file and of all that it loads, with or without what it may load later. */
function loadedBy(file: string, evenLater: boolean, seen = new Set<string>()): string {
  if (seen.has(file)) return '';
  seen.add(file);
  const text = readFileSync(file, 'utf8');
  const imports = [...text.matchAll(/(?:from|import(\()?)\s*"(\.[^"]+\.mjs)"/g)].filter(
    ([, later]) => evenLater || !later,
  );
  return text + imports.map(([, , path]) => loadedBy(join(dirname(file), path), evenLater, seen)).join('');
}

it.each(['function-url', 'web-function', 'events'])('the %s Lambda loads grpc-js only when it needs it', (name) => {
  const hasGrpcJs = (evenLater) => loadedBy(`dist/lambda/${name}.mjs`, evenLater).includes('grpc-node-js/');
  expect([hasGrpcJs(false), hasGrpcJs(true)]).toEqual([false, true]);
});

it('only the canary, warm and doctor load the S3 client of the AWS SDK', () => {
  const hasS3Client = (file: string, evenLater: boolean) => loadedBy(file, evenLater).includes('"AmazonS3"');
  const lambdas = readdirSync('dist/lambda').filter((name) => name.endsWith('.mjs'));
  expect(lambdas.filter((name) => hasS3Client(`dist/lambda/${name}`, true))).toEqual(['canary.mjs']);
  const parts = readdirSync('dist/image/app', { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.mjs') && !name.includes('chunk-') && hasS3Client(`dist/image/app/${name}`, false))
    .map((name) => /\/(\w+)-/.exec(name)?.[1]);
  expect(parts.sort()).toEqual(['doctor', 'warm']);
});

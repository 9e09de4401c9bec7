// Builds what is deployed, with every package inside: dist/lambda for the functions, and dist/image for the container.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { type BuildOptions, build, type Plugin } from 'esbuild';

const HEALTH_PROTO = 'proto/health/v1/health.proto';

/** What CommonJS packages expect to find, and an ES module lacks. */
const BANNER = `import { createRequire as makeRequire } from 'node:module';
const require = makeRequire(import.meta.url), chunkDirectory = import.meta.dirname;`;

/** grpc-health-check looks for its .proto two folders above its own source. In a bundle it is beside the chunks. */
const healthProto: Plugin = {
  name: 'health-proto',
  setup(bundler): void {
    bundler.onLoad({ filter: /grpc-health-check.build.src.health\.js$/ }, ({ path }) => ({
      contents: replaced(readFileSync(path, 'utf8'), /`\$\{__dirname\}\/\.\.\/\.\.\/proto`/, 'chunkDirectory'),
    }));
  },
};

const SHARED: BuildOptions = {
  bundle: true,
  // What is seldom needed, such as most of the SDK's credential providers, is then never read.
  splitting: true,
  platform: 'node',
  format: 'esm',
  target: 'node20',
  outExtension: { '.js': '.mjs' },
  chunkNames: 'chunks/[name]-[hash]',
  mainFields: ['module', 'main'],
  // Names stay, so that a stack in a log can be read.
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 500,
  banner: { js: BANNER },
  logLevel: 'warning',
};

function replaced(text: string, pattern: RegExp, replacement: string): string {
  if (!pattern.test(text)) throw new Error(`Cannot bundle: ${pattern} is no longer there`);
  return text.replace(pattern, replacement);
}

const healthPackage = dirname(createRequire(import.meta.url).resolve('grpc-health-check/package.json'));

await Promise.all([
  build({
    ...SHARED,
    entryPoints: ['function-url', 'web-function', 'events'].map((name) => `lambda/entries/${name}.ts`),
    outdir: 'dist/lambda',
  }),
  build({
    ...SHARED,
    entryPoints: { cli: 'cli/main.ts' },
    outdir: 'dist/image/app',
    plugins: [healthProto],
  }),
]);
cpSync(join(healthPackage, HEALTH_PROTO), 'dist/image/app/chunks/health/v1/health.proto');

const dockerfile = readFileSync('Dockerfile', 'utf8');
const lastStage = dockerfile.slice(dockerfile.lastIndexOf('\nFROM ') + 1);
writeFileSync('dist/image/Dockerfile', replaced(lastStage, /--from=build \/src\/dist\/image\//, ''));

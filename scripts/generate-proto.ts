// Writes proto/generated: the types, and the contract as JSON, which a bundle can hold where it cannot read a file.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import protobuf from 'protobufjs';

const OUT = 'proto/generated';
const OPTIONS = [
  '--longs=Number',
  '--enums=String',
  '--defaults',
  '--grpcLib=@grpc/grpc-js',
  '--importFileExtension=.ts',
];

rmSync(OUT, { recursive: true, force: true });
execFileSync('proto-loader-gen-types', [...OPTIONS, `--outDir=${OUT}`, 'proto/cache.proto'], { stdio: 'inherit' });
writeFileSync(`${OUT}/cache.json`, `${JSON.stringify(protobuf.loadSync('proto/cache.proto').toJSON(), null, 1)}\n`);

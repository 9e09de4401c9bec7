import { createHash } from 'node:crypto';
import { Crc32, Crc32c, Crc64Nvme } from '@aws-sdk/checksums/crc';

export const CHECKSUM_PREFIX = 'x-amz-checksum-';

export interface Digest {
  update(bytes: Buffer): unknown;
  digest(): Uint8Array | Promise<Uint8Array>;
}

const ALGORITHMS = new Map<string, () => Digest>([
  ['crc32', (): Digest => new Crc32()],
  ['crc32c', (): Digest => new Crc32c()],
  ['crc64nvme', (): Digest => new Crc64Nvme()],
  ...['md5', 'sha1', 'sha256', 'sha512'].map((name) => [name, (): Digest => createHash(name)] as const),
]);

/** The digest behind an `x-amz-checksum-*` header. Undefined for the algorithms that only the store checks. */
export function digestFor(header: string): Digest | undefined {
  return header.startsWith(CHECKSUM_PREFIX) ? ALGORITHMS.get(header.slice(CHECKSUM_PREFIX.length))?.() : undefined;
}

import { createHash } from 'node:crypto';
import { Crc32, Crc32c, Crc64Nvme } from '@aws-sdk/checksums/crc';

export const CHECKSUM_PREFIX = 'x-amz-checksum-';

export interface Digest {
  update(bytes: Buffer): unknown;
  digest(): Uint8Array | Promise<Uint8Array>;
}

interface Algorithm {
  bytes: number;
  /** Absent for the algorithms that only the store checks. */
  create?(): Digest;
}

const ALGORITHMS = new Map<string, Algorithm>(
  Object.entries({
    crc32: { bytes: 4, create: (): Digest => new Crc32() },
    crc32c: { bytes: 4, create: (): Digest => new Crc32c() },
    crc64nvme: { bytes: 8, create: (): Digest => new Crc64Nvme() },
    md5: { bytes: 16, create: (): Digest => createHash('md5') },
    sha1: { bytes: 20, create: (): Digest => createHash('sha1') },
    sha256: { bytes: 32, create: (): Digest => createHash('sha256') },
    sha512: { bytes: 64, create: (): Digest => createHash('sha512') },
    xxhash64: { bytes: 8 },
    xxhash3: { bytes: 8 },
    xxhash128: { bytes: 16 },
  }).map(([name, algorithm]) => [CHECKSUM_PREFIX + name, algorithm]),
);

/** The digest behind an `x-amz-checksum-*` header, if we can compute it. */
export function digestFor(header: string): Digest | undefined {
  return ALGORITHMS.get(header)?.create?.();
}

/** The length of such a header's value, in base64, if the algorithm is known. */
export function checksumLength(header: string): number | undefined {
  const bytes = ALGORITHMS.get(header)?.bytes;
  return bytes && 4 * Math.ceil(bytes / 3);
}

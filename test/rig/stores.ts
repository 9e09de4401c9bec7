import type { TestContext } from 'vitest';

/** The real store that `with-store` has started. Undefined for the in-memory S3 and Ceph, which lack nothing below. */
export const STORE_NAME = process.env.TEST_S3_STORE;

/** What each store lacks, as seen by a client that goes direct. A test may be skipped for nothing else. */
const LACKS = {
  'bucket CORS': ['minio', 'rclone'],
  'bucket CORS for forms': ['minio', 'rclone', 'seaweedfs', 'garage'],
  'untidy object keys': ['minio', 'seaweedfs', 'garage', 'rclone'],
  'customer keys without TLS': ['minio'],
  'writes during a read': ['minio'],
  'a refusal of a missing bucket': ['seaweedfs'],
  versioning: ['garage', 'rclone'],
  'overrides on a whole GET': ['rclone'],
  'overrides on a HEAD or a range': ['garage', 'rclone'],
  '304 for an unquoted ETag or the same date': ['rclone'],
  'a document for 412': ['garage'],
  'status 206': ['rclone'],
  'conditions on a version': ['seaweedfs'],
  tagging: ['garage'],
  'conditional PUT': ['garage', 'rclone'],
  'signatures over repeated spaces': ['garage'],
  'standard headers beyond ASCII': ['garage'],
};

export const storeLacks = (feature: keyof typeof LACKS) => LACKS[feature].includes(STORE_NAME ?? '');

/** Skips the test if the store lacks one of these. */
export function needs({ skip }: Pick<TestContext, 'skip'>, ...features: (keyof typeof LACKS)[]) {
  for (const feature of features) skip(storeLacks(feature), `${STORE_NAME} lacks ${feature}`);
}

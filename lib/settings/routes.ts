// UPSTREAM_ROUTES: which buckets are on other stores.

import { isIP } from 'node:net';
import * as z from 'zod/mini';
import * as read from './values.ts';

/** S3's own host names, and those of its VPC endpoints. A load balancer or an API that is named `s3-…` is not one. */
const AWS_HOST = /(^|\.)s3(-[a-z0-9-]+)?(\.dualstack)?(\.[a-z]+(-[a-z]+)+-\d+)?(\.vpce)?\.amazonaws\.(com|com\.cn|eu)$/;

export function isAwsEndpoint(endpoint: URL | undefined): boolean {
  return !endpoint || AWS_HOST.test(endpoint.hostname);
}

/** A bucket's name cannot be put before an IP address. */
export function takesVirtualHosts(endpoint: URL | undefined): boolean {
  return !endpoint || !(isIP(endpoint.hostname) || endpoint.hostname.startsWith('['));
}

/** A template may leave a field as "", which counts as left out, as an empty variable does. */
function unlessBlank<T>(reader: read.Reader<T>): z.ZodMiniOptional<z.ZodMiniType<T | undefined>> {
  const blankAsMissing = z.transform((value: unknown) => (value === '' || value === null ? undefined : value));
  return z.optional(z.pipe(blankAsMissing, z.optional(reader)));
}

const fields = z.strictObject(
  {
    buckets: z.array(read.bucket, { error: 'must be a list' }).check(z.minLength(1, { error: 'must name a bucket' })),
    endpoint: unlessBlank(read.origin),
    region: unlessBlank(read.region),
    accessKeyId: unlessBlank(read.accessKeyId),
    secretAccessKey: unlessBlank(read.text),
    keySecret: unlessBlank(read.text),
    anonymous: z.optional(read.trueOrFalse),
    virtualHosts: z.optional(read.trueOrFalse),
  },
  read.onlyFields('buckets, endpoint, region, accessKeyId, secretAccessKey, keySecret, anonymous, virtualHosts'),
);

export type Route = z.output<typeof fields>;

const route = fields.check(
  z.refine((it) => !it.accessKeyId === !it.secretAccessKey, {
    error: 'must have both accessKeyId and secretAccessKey, or neither',
  }),
  z.refine((it) => !(it.anonymous && (it.accessKeyId || it.keySecret)), {
    error: 'must not have an access key if it is anonymous',
  }),
  z.refine((it) => !(it.keySecret && it.accessKeyId), { error: 'must not have both an access key and keySecret' }),
  z.refine((it) => !it.virtualHosts || takesVirtualHosts(it.endpoint), {
    error: 'must have a host name in its endpoint, and not an IP address, if it has virtualHosts',
  }),
  // With neither, it would be sent the process's AWS identity.
  z.refine((it) => isAwsEndpoint(it.endpoint) || it.anonymous || it.keySecret || it.accessKeyId || it.secretAccessKey, {
    error: 'must have an access key or "anonymous": true, since its endpoint is not AWS',
  }),
);

export const routeList = z.array(route, { error: 'must be a JSON list' }).check(
  z.refine(
    (routes) => {
      const buckets = routes.flatMap((it) => it.buckets);
      return new Set(buckets).size === buckets.length;
    },
    { error: 'must not name a bucket twice' },
  ),
);

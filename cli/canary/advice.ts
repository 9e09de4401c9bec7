import type { CanaryCheck } from '../../lib/deployment/canary.ts';

const REACH =
  "If there is no answer, read the front end's log, and check the way to it: security groups, DNS and the " +
  'certificate. If a Function URL takes requests and never ends its replies, deploy with -c invokeMode=buffered. ' +
  "If the access key is refused, check that the front end's role may read the canary's secrets.";

/** What to change when a check fails. The others keep the advice of `doctor`, which suits a stack as it is. */
export const ADVICE: Partial<Record<CanaryCheck | 'run', string>> = {
  run:
    "Check that the canary's secrets are as the stack made them, and that it can reach Secrets Manager. If it ran " +
    'out of time, mend the other checks that failed.',
  notifications:
    "Something has replaced the bucket's notification configuration, and deploying again does not restore it. Put " +
    "the stack's subscription back, in whatever manages the bucket, and then run `s3-cache purge` on the bucket. If " +
    "the configuration cannot be read, allow s3:GetBucketNotification to the canary's role in the bucket's policy.",
  'node-access':
    "Allow s3:GetObject and s3:ListBucket to the nodes' role, in the policies of the bucket, of the VPC's endpoint " +
    "and of the organisation. The nodes' log has the store's error code. If no node answers, check the nodes' service.",
  'front-end': REACH,
  signing: `${REACH} If S3 refuses the write, allow the roster's bucket in the policy of the VPC's endpoint.`,
  events:
    "Check that the invalidation function's event source is enabled, and read its log. Check the queue's policy, its " +
    "dead letters, and the subscription of the roster's bucket. Until then, a write that goes around the cache shows " +
    'only after CACHE_TTL_SECONDS.',
};

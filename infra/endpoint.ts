import type { IMetric } from 'aws-cdk-lib/aws-cloudwatch';
import type { Role } from 'aws-cdk-lib/aws-iam';

/** A way in for S3 clients, and what AWS itself measures of it. */
export interface Endpoint {
  readonly url: string;
  readonly role: Role;
  /** Failures that the front end cannot count itself, such as crashes and timeouts. */
  readonly failures: IMetric;
  readonly throttles: readonly IMetric[];
}

import { Validations } from 'aws-cdk-lib';
import type { IConstruct } from 'constructs';

/** Records why a construct departs from rules of cdk-nag's AwsSolutions pack. It needs no cdk-nag to do so. */
export function accept(construct: IConstruct, reasons: Record<string, string>): void {
  for (const [rule, reason] of Object.entries(reasons)) {
    Validations.of(construct).acknowledge({ id: `AwsSolutions-${rule}`, reason });
  }
}

/** The CDK puts what it needs to deploy, such as the function that subscribes to a bucket, directly into the stack. */
export function acceptDeploymentHelpers(helpers: readonly IConstruct[]): void {
  const reason = "One of the CDK's own deployment helpers. The CDK chooses its runtime, rights and logging.";
  for (const helper of helpers) accept(helper, { IAM4: reason, IAM5: reason, L1: reason, S1: reason });
}

// The canary's bundle under AWS's runtime client, with the stack's own subscriptions on LocalStack's S3 and SQS.
import { PutBucketNotificationConfigurationCommand } from '@aws-sdk/client-s3';
import {
  CreateQueueCommand,
  DeleteMessageCommand,
  GetQueueAttributesCommand,
  ReceiveMessageCommand,
  SQSClient,
} from '@aws-sdk/client-sqs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { eventsHandler } from '../../lambda/events-handler.ts';
import { jsonLines, PATIENCE, startDeployment } from '../deploy/deployment.ts';
import { extractMetrics } from '../deploy/emf.ts';
import { synthesise } from '../deploy/synth.ts';
import { sdkClient, uniqueName } from '../rig/client.ts';
import { STORE_KEY } from '../rig/store.ts';
import { type System, systemForTest } from '../rig/system.ts';

const endpoint = process.env.TEST_S3_ENDPOINT as string;
if (!endpoint) throw new Error('Run this with "npm run test:localstack"');

/** A queue whose messages go to the invalidation handler until the test ends. */
async function startQueue(system: System) {
  const sqs = new SQSClient({ endpoint, region: 'us-east-1', credentials: STORE_KEY, useQueueUrlAsEndpoint: false });
  const { QueueUrl } = await sqs.send(new CreateQueueCommand({ QueueName: uniqueName('canary') }));
  const { Attributes } = await sqs.send(new GetQueueAttributesCommand({ QueueUrl, AttributeNames: ['QueueArn'] }));
  const handler = eventsHandler(new Invalidator(system.view, system.context));
  let open = true;
  const polling = (async () => {
    while (open) {
      const { Messages = [] } = await sqs.send(
        new ReceiveMessageCommand({ QueueUrl, WaitTimeSeconds: 1, MaxNumberOfMessages: 10 }),
      );
      await handler({ Records: Messages.map(({ MessageId, Body }) => ({ messageId: MessageId, body: Body })) });
      for (const { ReceiptHandle } of Messages) await sqs.send(new DeleteMessageCommand({ QueueUrl, ReceiptHandle }));
    }
  })();
  onTestFinished(() => {
    open = false;
    return polling;
  });
  const isDrained = async () => {
    const AttributeNames = ['ApproximateNumberOfMessages', 'ApproximateNumberOfMessagesNotVisible'] as const;
    const counts = await sqs.send(new GetQueueAttributesCommand({ QueueUrl, AttributeNames: [...AttributeNames] }));
    return Object.values(counts.Attributes ?? {}).every((count) => count === '0');
  };
  return { queueArn: Attributes?.QueueArn, isDrained };
}

test('the canary passes, and fails once the notifications are removed', { timeout: 180_000 }, async () => {
  const { template } = synthesise();
  const deployment = await startDeployment(template);
  onTestFinished(deployment.close);
  const system = await systemForTest({ nodes: 1, env: { CLIENT_KEYS: JSON.stringify(deployment.accessKeys) } });
  const { queueArn, isDrained } = await startQueue(system);
  const subscribe = (Bucket: string, rules: object[]) =>
    sdkClient(endpoint, STORE_KEY).send(
      new PutBucketNotificationConfigurationCommand({
        Bucket,
        NotificationConfiguration: {
          QueueConfigurations: rules.map((rule) => ({ Events: [], ...rule, QueueArn: queueArn })),
        },
      }),
    );
  const subscriptions = template.all('Custom::S3BucketNotifications');
  for (const { BucketName, NotificationConfiguration } of subscriptions) {
    await system.store.createBucket({ name: BucketName });
    await subscribe(BucketName, NotificationConfiguration.QueueConfigurations);
  }

  const { subscription, service } = JSON.parse(template.lambda('Canary').environment.CANARY_PLAN);
  const start = (eventTimeoutMs: number) =>
    deployment.startCanary(
      'Canary',
      system.url,
      { subscription: { ...subscription, queueArn }, eventTimeoutMs },
      {
        UPSTREAM_ENDPOINT: endpoint,
        AWS_ACCESS_KEY_ID: STORE_KEY.accessKeyId,
        AWS_SECRET_ACCESS_KEY: STORE_KEY.secretAccessKey,
        AWS_SESSION_TOKEN: '',
      },
    );
  const [patient, hasty] = await Promise.all([start(30_000), start(1000)]);
  expect(await patient.invoke({}), patient.output.text).toEqual({ failed: [] });
  await vi.waitUntil(() => /"check":"events","status":"pass"/.test(patient.output.text), PATIENCE);

  for (const { BucketName } of subscriptions) await subscribe(BucketName, []);
  await vi.waitUntil(isDrained, PATIENCE);
  expect(await hasty.invoke({})).toEqual({ failed: ['notifications', 'events'] });
  const alarmed = () =>
    extractMetrics(hasty.output.text).get(`S3Cache canary.failed endpoint=public service=${service}`);
  await vi.waitFor(() => expect(alarmed()).toEqual([2]), PATIENCE);
  expect(jsonLines(hasty.output.text).find(({ level }) => level === 'error')).toMatchObject({
    detail: expect.stringContaining(template.output('CacheBucket')),
    advice: expect.stringContaining('subscription back'),
  });
});

import { PutBucketNotificationConfigurationCommand } from '@aws-sdk/client-s3';
import {
  CreateQueueCommand,
  DeleteMessageCommand,
  GetQueueAttributesCommand,
  ReceiveMessageCommand,
  SQSClient,
} from '@aws-sdk/client-sqs';
import { beforeAll, expect, test } from 'vitest';
import { Invalidator } from '../../front-end/events/invalidator.ts';
import { eventsHandler } from '../../lambda/events-handler.ts';
import { synthesise } from '../deploy/synth.ts';
import { sdkClient, uniqueName } from '../rig/client.ts';
import { STORE_KEY } from '../rig/store.ts';
import { useSystem } from '../rig/system.ts';

const endpoint = process.env.TEST_S3_ENDPOINT;
if (!endpoint) throw new Error('Run this with "npm run test:localstack"');

const system = useSystem({ roster: true, nodes: 2 });
const sqs = new SQSClient({ endpoint, region: 'us-east-1', credentials: STORE_KEY, useQueueUrlAsEndpoint: false });
let QueueUrl: string | undefined;

/** Does what Lambda's poller does, with the next messages. */
async function deliver() {
  const { Messages = [] } = await sqs.send(
    new ReceiveMessageCommand({ QueueUrl, WaitTimeSeconds: 15, MaxNumberOfMessages: 10 }),
  );
  expect(Messages).not.toEqual([]);
  const handler = eventsHandler(new Invalidator(system.view, system.context));
  const Records = Messages.map(({ MessageId, Body }) => ({ messageId: MessageId, body: Body, eventSource: 'aws:sqs' }));
  expect(await handler({ Records })).toEqual({ batchItemFailures: [] });
  for (const { ReceiptHandle } of Messages) await sqs.send(new DeleteMessageCommand({ QueueUrl, ReceiptHandle }));
  return Records.map(({ body }) => body).join();
}

beforeAll(async () => {
  ({ QueueUrl } = await sqs.send(new CreateQueueCommand({ QueueName: uniqueName('events') })));
  const { Attributes } = await sqs.send(new GetQueueAttributesCommand({ QueueUrl, AttributeNames: ['QueueArn'] }));
  const { NotificationConfiguration: subscribed } = synthesise().template.one('Custom::S3BucketNotifications', 'Data');
  const QueueConfigurations = subscribed.QueueConfigurations.map((rule: object) => ({
    ...rule,
    QueueArn: Attributes?.QueueArn,
  }));
  await sdkClient(endpoint, STORE_KEY).send(
    new PutBucketNotificationConfigurationCommand({
      Bucket: system.bucket,
      NotificationConfiguration: { QueueConfigurations },
    }),
  );
});

test("the test event that follows the stack's subscription is no failure", async () => {
  expect(await deliver()).toContain('s3:TestEvent');
});

test.each(['plain', 'a b+c%2F/ü'])('an overwrite and a delete of %j around the cache reach its node', async (stem) => {
  const { client, store } = system;
  const name = system.newName(stem);
  await store.direct.put(name, 'old');
  await deliver();
  await client.get(name);

  await store.direct.put(name, 'new');
  expect(await client.get(name)).toMatchObject({ cache: 'HIT', text: 'old' });
  await deliver();
  expect(await client.get(name)).toMatchObject({ cache: 'MISS', text: 'new' });

  await store.direct.delete(name);
  expect((await client.get(name)).cache).toBe('HIT');
  await deliver();
  expect((await client.get(name)).code).toBe('NoSuchKey');
});

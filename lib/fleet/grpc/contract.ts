import type { INamespace } from 'protobufjs/light.js';
import descriptor from '../../../proto/generated/cache.json' with { type: 'json' };
import type { Answers, Answers__Output } from '../../../proto/generated/s3cache/v1/Answers.ts';
import type { ChangeReply, ChangeReply__Output } from '../../../proto/generated/s3cache/v1/ChangeReply.ts';
import type { ChangeRequest, ChangeRequest__Output } from '../../../proto/generated/s3cache/v1/ChangeRequest.ts';
import type { InspectReply, InspectReply__Output } from '../../../proto/generated/s3cache/v1/InspectReply.ts';
import type { InspectRequest, InspectRequest__Output } from '../../../proto/generated/s3cache/v1/InspectRequest.ts';
import type { PingReply, PingReply__Output } from '../../../proto/generated/s3cache/v1/PingReply.ts';
import type { PingRequest, PingRequest__Output } from '../../../proto/generated/s3cache/v1/PingRequest.ts';
import type { Questions, Questions__Output } from '../../../proto/generated/s3cache/v1/Questions.ts';
import type { StatsReply, StatsReply__Output } from '../../../proto/generated/s3cache/v1/StatsReply.ts';
import type { StatsRequest, StatsRequest__Output } from '../../../proto/generated/s3cache/v1/StatsRequest.ts';
import { methodsOf } from '../../grpc/protobuf.ts';
import { withoutCopies } from './block-message.ts';

export const SERVICE = 's3cache.v1.CacheNode';

/** The fleet's shared secrets: the first is sent, and all are accepted. A function, so that they can be rotated. */
export type Tokens = () => readonly string[];

type MethodName = keyof typeof descriptor.nested.s3cache.nested.v1.nested.CacheNode.methods;

const method = methodsOf<MethodName>(descriptor as INamespace, SERVICE);
const exchange = method<Questions, Questions__Output, Answers, Answers__Output>('Exchange');

export const EXCHANGE = { ...exchange, reply: withoutCopies(exchange.reply) };
export const CHANGE = method<ChangeRequest, ChangeRequest__Output, ChangeReply, ChangeReply__Output>('Change');
export const PING = method<PingRequest, PingRequest__Output, PingReply, PingReply__Output>('Ping');
export const STATS = method<StatsRequest, StatsRequest__Output, StatsReply, StatsReply__Output>('Stats');
export const INSPECT = method<InspectRequest, InspectRequest__Output, InspectReply, InspectReply__Output>('Inspect');

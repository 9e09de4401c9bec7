// Original file: proto/cache.proto

import type * as grpc from '@grpc/grpc-js'
import type { MethodDefinition } from '@grpc/proto-loader'
import type { Answers as _s3cache_v1_Answers, Answers__Output as _s3cache_v1_Answers__Output } from '../../s3cache/v1/Answers.ts';
import type { ChangeReply as _s3cache_v1_ChangeReply, ChangeReply__Output as _s3cache_v1_ChangeReply__Output } from '../../s3cache/v1/ChangeReply.ts';
import type { ChangeRequest as _s3cache_v1_ChangeRequest, ChangeRequest__Output as _s3cache_v1_ChangeRequest__Output } from '../../s3cache/v1/ChangeRequest.ts';
import type { InspectReply as _s3cache_v1_InspectReply, InspectReply__Output as _s3cache_v1_InspectReply__Output } from '../../s3cache/v1/InspectReply.ts';
import type { InspectRequest as _s3cache_v1_InspectRequest, InspectRequest__Output as _s3cache_v1_InspectRequest__Output } from '../../s3cache/v1/InspectRequest.ts';
import type { PingReply as _s3cache_v1_PingReply, PingReply__Output as _s3cache_v1_PingReply__Output } from '../../s3cache/v1/PingReply.ts';
import type { PingRequest as _s3cache_v1_PingRequest, PingRequest__Output as _s3cache_v1_PingRequest__Output } from '../../s3cache/v1/PingRequest.ts';
import type { Questions as _s3cache_v1_Questions, Questions__Output as _s3cache_v1_Questions__Output } from '../../s3cache/v1/Questions.ts';
import type { StatsReply as _s3cache_v1_StatsReply, StatsReply__Output as _s3cache_v1_StatsReply__Output } from '../../s3cache/v1/StatsReply.ts';
import type { StatsRequest as _s3cache_v1_StatsRequest, StatsRequest__Output as _s3cache_v1_StatsRequest__Output } from '../../s3cache/v1/StatsRequest.ts';

export interface CacheNodeClient extends grpc.Client {
  Change(argument: _s3cache_v1_ChangeRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  Change(argument: _s3cache_v1_ChangeRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  Change(argument: _s3cache_v1_ChangeRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  Change(argument: _s3cache_v1_ChangeRequest, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  change(argument: _s3cache_v1_ChangeRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  change(argument: _s3cache_v1_ChangeRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  change(argument: _s3cache_v1_ChangeRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  change(argument: _s3cache_v1_ChangeRequest, callback: grpc.requestCallback<_s3cache_v1_ChangeReply__Output>): grpc.ClientUnaryCall;
  
  Exchange(metadata: grpc.Metadata, options?: grpc.CallOptions): grpc.ClientDuplexStream<_s3cache_v1_Questions, _s3cache_v1_Answers__Output>;
  Exchange(options?: grpc.CallOptions): grpc.ClientDuplexStream<_s3cache_v1_Questions, _s3cache_v1_Answers__Output>;
  exchange(metadata: grpc.Metadata, options?: grpc.CallOptions): grpc.ClientDuplexStream<_s3cache_v1_Questions, _s3cache_v1_Answers__Output>;
  exchange(options?: grpc.CallOptions): grpc.ClientDuplexStream<_s3cache_v1_Questions, _s3cache_v1_Answers__Output>;
  
  Inspect(argument: _s3cache_v1_InspectRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  Inspect(argument: _s3cache_v1_InspectRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  Inspect(argument: _s3cache_v1_InspectRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  Inspect(argument: _s3cache_v1_InspectRequest, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  inspect(argument: _s3cache_v1_InspectRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  inspect(argument: _s3cache_v1_InspectRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  inspect(argument: _s3cache_v1_InspectRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  inspect(argument: _s3cache_v1_InspectRequest, callback: grpc.requestCallback<_s3cache_v1_InspectReply__Output>): grpc.ClientUnaryCall;
  
  Ping(argument: _s3cache_v1_PingRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  Ping(argument: _s3cache_v1_PingRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  Ping(argument: _s3cache_v1_PingRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  Ping(argument: _s3cache_v1_PingRequest, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  ping(argument: _s3cache_v1_PingRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  ping(argument: _s3cache_v1_PingRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  ping(argument: _s3cache_v1_PingRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  ping(argument: _s3cache_v1_PingRequest, callback: grpc.requestCallback<_s3cache_v1_PingReply__Output>): grpc.ClientUnaryCall;
  
  Stats(argument: _s3cache_v1_StatsRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  Stats(argument: _s3cache_v1_StatsRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  Stats(argument: _s3cache_v1_StatsRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  Stats(argument: _s3cache_v1_StatsRequest, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  stats(argument: _s3cache_v1_StatsRequest, metadata: grpc.Metadata, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  stats(argument: _s3cache_v1_StatsRequest, metadata: grpc.Metadata, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  stats(argument: _s3cache_v1_StatsRequest, options: grpc.CallOptions, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  stats(argument: _s3cache_v1_StatsRequest, callback: grpc.requestCallback<_s3cache_v1_StatsReply__Output>): grpc.ClientUnaryCall;
  
}

export interface CacheNodeHandlers extends grpc.UntypedServiceImplementation {
  Change: grpc.handleUnaryCall<_s3cache_v1_ChangeRequest__Output, _s3cache_v1_ChangeReply>;
  
  Exchange: grpc.handleBidiStreamingCall<_s3cache_v1_Questions__Output, _s3cache_v1_Answers>;
  
  Inspect: grpc.handleUnaryCall<_s3cache_v1_InspectRequest__Output, _s3cache_v1_InspectReply>;
  
  Ping: grpc.handleUnaryCall<_s3cache_v1_PingRequest__Output, _s3cache_v1_PingReply>;
  
  Stats: grpc.handleUnaryCall<_s3cache_v1_StatsRequest__Output, _s3cache_v1_StatsReply>;
  
}

export interface CacheNodeDefinition extends grpc.ServiceDefinition {
  Change: MethodDefinition<_s3cache_v1_ChangeRequest, _s3cache_v1_ChangeReply, _s3cache_v1_ChangeRequest__Output, _s3cache_v1_ChangeReply__Output>
  Exchange: MethodDefinition<_s3cache_v1_Questions, _s3cache_v1_Answers, _s3cache_v1_Questions__Output, _s3cache_v1_Answers__Output>
  Inspect: MethodDefinition<_s3cache_v1_InspectRequest, _s3cache_v1_InspectReply, _s3cache_v1_InspectRequest__Output, _s3cache_v1_InspectReply__Output>
  Ping: MethodDefinition<_s3cache_v1_PingRequest, _s3cache_v1_PingReply, _s3cache_v1_PingRequest__Output, _s3cache_v1_PingReply__Output>
  Stats: MethodDefinition<_s3cache_v1_StatsRequest, _s3cache_v1_StatsReply, _s3cache_v1_StatsRequest__Output, _s3cache_v1_StatsReply__Output>
}

import { type ChannelOptions, credentials, loadPackageDefinition, Metadata } from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';
import descriptor from '../../../proto/generated/cache.json' with { type: 'json' };
import type { ProtoGrpcType } from '../../../proto/generated/cache.ts';
import type { CacheNodeClient } from '../../../proto/generated/s3cache/v1/CacheNode.ts';
import { MiB } from '../../bytes.ts';

/** The options that scripts/generate-proto.ts makes the types for. */
const definition = fromJSON(descriptor as object, { longs: Number, enums: String, defaults: true });

export const { CacheNode } = (loadPackageDefinition(definition) as unknown as ProtoGrpcType).s3cache.v1;

/** The fleet's shared secrets: the first is sent, and all are accepted. Asked each time, so that they can rotate. */
export type Tokens = () => readonly string[];

export const SHARED_OPTIONS: ChannelOptions = {
  // The largest block is 16 MiB, and the default limit 4.
  'grpc.max_receive_message_length': 32 * MiB,
};

/**
 * The most that a node sends ahead, and so the most that one turn of our event loop has to take in before small hits
 * get theirs. It still allows about 1 GiB a second over a round trip of 1 ms.
 */
const WINDOW_BYTES = MiB;

/** Opens a connection of its own: a pooled one may be the very one that has just failed. */
export function dial(address: string): CacheNodeClient {
  return new CacheNode(address, credentials.createInsecure(), {
    ...SHARED_OPTIONS,
    'grpc.use_local_subchannel_pool': 1,
    // Only here: a server without channelz keeps its connections open through forceShutdown.
    'grpc.enable_channelz': 0,
    'grpc-node.flow_control_window': WINDOW_BYTES,
    'grpc.max_reconnect_backoff_ms': 1000,
    // Retries keep every message of a stream in memory, and we make our own.
    'grpc.enable_retries': 0,
    'grpc.enable_http_proxy': 0,
    'grpc.service_config_disable_resolution': 1,
  });
}

export function bearer(tokens: Tokens): Metadata {
  const metadata = new Metadata();
  const [token] = tokens();
  if (token !== undefined) metadata.set('authorization', `Bearer ${token}`);
  return metadata;
}

export { S3CacheFleet } from './cache-fleet.ts';
export type { PrivateEndpointOptions, RemoteStore, S3CacheFleetProps, StackSetting } from './props.ts';

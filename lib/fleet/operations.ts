// The routes by which a running cache is operated, and the JSON that they answer with.
import type { Content } from '../s3/content.ts';
import type { VitalSigns } from '../telemetry/vitals.ts';
import type { Departure } from './roster.ts';
import type { NodeAnswer } from './survey.ts';
import type { Usage, UsageRow } from './usage.ts';

/** No bucket's name can start with an underscore. */
export const OPERATIONS_PATH = '/_cache/';

/** These two need no signature. */
export const HEALTH_PATH = `${OPERATIONS_PATH}health`;
export const CREDENTIALS_PATH = `${OPERATIONS_PATH}credentials`;

/** `POST credentials`, in the form that AWS's clients expect of a `credential_process`. */
export interface ProcessCredentials {
  Version: 1;
  AccessKeyId: string;
  SecretAccessKey: string;
  SessionToken: string;
  Expiration: string;
}

/** `GET stats?hottest=N` */
export interface FleetStats {
  epoch: number;
  /** Whether, as far as this front end knows, the store sends events. */
  expectsEvents?: boolean;
  nodes: NodeAnswer[];
  /** Front ends up to 0.2.0 send none of these three. The signs are those of the one process that answered. */
  vitals?: VitalSigns;
  departures?: readonly Departure[];
  rosterFault?: string | undefined;
  /** Added up over the nodes that answered, with the most read first. */
  usage?: Usage<UsageFigures> | undefined;
}

/** Each hit has saved a request to the store, and `bytesFromCache` are the bytes that were saved. */
export interface UsageFigures extends UsageRow {
  reads: number;
  hitRatio: number | null;
}

interface Whereabouts {
  name: string;
  owner: string | null;
  /** Why a read would go to the store now, if it would. */
  bypass: string | null;
}

interface CachedObject extends Content {
  cached: true;
  ageMs: number;
  expiresInMs: number;
  reads: number;
  /** A larger response bypasses the cache. */
  maxResponseBytes: number;
  blockSize: number;
  blocks: number;
  /** Those that are cached whole. `cachedBytes` also counts the parts of others. */
  cachedBlocks: number;
  cachedBytes: number;
  /** How many of the cached blocks are on disk. They may be in memory too. */
  blocksOnDisk: number;
}

/** `GET inspect?name=bucket/key&versionId=` */
export type ObjectReport = Whereabouts & ({ cached: false } | CachedObject);

/** `POST purge?name=bucket/key` or `POST purge?prefix=bucket/prefix`. Without a confirmation the answer is a 503. */
export interface PurgeReport {
  purged: string;
  recursive: boolean;
  /** Every node that was asked is sure that it had no such object. */
  nothingWasCached?: boolean;
  confirmedBy: string[];
  /** Nodes that were asked, and left the roster instead of confirming. They cannot serve what they had. */
  removed: string[];
}

/** `POST warm?name=bucket/key&stripe=N` loads one stripe (8 blocks) of an object whose metadata is cached. */
export type WarmReport = Omit<Whereabouts, 'owner'>;

import { within } from '../lib/async/clock.ts';
import { BLOCKS_PER_STRIPE, stripeEnd, wholeBlocksIn } from '../lib/blocks/layout.ts';
import { bytesIn } from '../lib/blocks/runs.ts';
import { Confirmation } from '../lib/fleet/confirmation.ts';
import type { FleetStats, ObjectReport, PurgeReport, UsageFigures, WarmReport } from '../lib/fleet/operations.ts';
import { OPERATIONS_PATH } from '../lib/fleet/operations.ts';
import { type Head, type HeadAddress, PeerError, unlessPeerError } from '../lib/fleet/peer.ts';
import { Placement } from '../lib/fleet/placement.ts';
import { askForStats, type NodeAnswer } from '../lib/fleet/survey.ts';
import { accessKeyOf, Ledger, mapTables, type Table, type Usage } from '../lib/fleet/usage.ts';
import type { FleetView, KnownEpoch } from '../lib/fleet/view.ts';
import { warmStripe } from '../lib/fleet/warm.ts';
import { type HttpRequest, type HttpResponse, jsonResponse } from '../lib/http/message.ts';
import { S3Error } from '../lib/s3/errors.ts';
import { spellingsOf } from '../lib/s3/spellings.ts';
import { isBucketName, type Params, param, splitName } from '../lib/s3/target.ts';
import type { ClientKey, Settings } from '../lib/settings/settings.ts';
import { describeError } from '../lib/telemetry/log.ts';
import type { Context } from '../lib/wiring/context.ts';
import { denied, inScope } from './access/policy.ts';

const DEFAULT_HOTTEST = 10;
const INSPECTION_PATIENCE_MS = 500;

/** A front end that can answer is ready: without nodes its reads go to the store. */
export function healthResponse(method: string): HttpResponse {
  const response = jsonResponse(200, { ready: true });
  return method === 'HEAD' ? { ...response, body: undefined } : response;
}

/** Stats, inspection, purges and warming. They need admin access, and keep to the key's prefixes. */
export class OperationsApi {
  private readonly expectsEvents: boolean;

  constructor(
    private readonly view: FleetView,
    settings: Settings,
    private readonly context: Context,
  ) {
    this.expectsEvents = settings.EVENTS_EXPECTED || settings.EVENTS_TOKEN !== undefined;
  }

  async handle({ method, path }: HttpRequest, params: Params, key: ClientKey): Promise<HttpResponse> {
    if (key.access !== 'admin') throw denied('operating the cache needs a key with admin access');
    switch (`${method} ${path.slice(OPERATIONS_PATH.length)}`) {
      case 'GET stats':
        return jsonResponse(200, await this.stats(key, param(params, 'hottest')));
      case 'GET inspect':
        return jsonResponse(
          200,
          await this.inspect({ name: nameIn(params, 'name', key), versionId: param(params, 'versionId') ?? '' }),
        );
      case 'POST purge':
        return jsonResponse(200, await this.purge(params, key));
      case 'POST warm':
        return jsonResponse(200, await this.warm(nameIn(params, 'name', key), wholeNumber(params, 'stripe')));
      default:
        throw new S3Error(
          'InvalidRequest',
          `The cache knows GET stats, GET inspect, POST purge and POST warm under ${OPERATIONS_PATH}.`,
        );
    }
  }

  private async stats(key: ClientKey, hottest = String(DEFAULT_HOTTEST)): Promise<FleetStats> {
    if (!/^\d{1,3}$/.test(hottest)) throw new S3Error('InvalidArgument', 'hottest must be a number from 0 to 999.');
    const { epoch, nodes } = await this.freshEpoch();
    const ledger = new Ledger();
    const ask = async (address: string): Promise<NodeAnswer> => {
      const answer = await askForStats(address, this.view.peers.get(address), Number(hottest));
      if ('error' in answer) return answer;
      const { usage, ...stats } = answer.stats;
      if (usage) ledger.merge(usage);
      return { address, stats: { ...stats, hottest: stats.hottest.filter(({ name }) => inScope(key, name)) } };
    };
    const { departures, rosterFault } = this.view;
    const answers = await Promise.all(nodes.map(ask));
    const health = { vitals: this.context.metrics.vitals.read(), departures, rosterFault };
    return { epoch, expectsEvents: this.expectsEvents, nodes: answers, usage: usageFor(key, ledger.usage), ...health };
  }

  /** `warm` inspects every object, so the roster is read only if what we know of it proves out of date. */
  private async inspect(address: HeadAddress): Promise<ObjectReport> {
    const known = this.view.current;
    const report = known && (await this.inspectIn(known, address).catch(() => undefined));
    if (report?.owner && report.bypass !== 'not-owner') return report;
    return this.inspectIn(await this.freshEpoch(), address);
  }

  private async inspectIn({ ring }: KnownEpoch, address: HeadAddress): Promise<ObjectReport> {
    const { name } = address;
    const owner = ring.nodeFor(name);
    if (owner === undefined) return { name, owner: null, cached: false, bypass: 'unreachable' };
    const { entry, refusal } = await this.view.peers
      .get(owner)
      .inspect(address)
      .catch((error: unknown) => {
        throw new S3Error('ServiceUnavailable', describeError(error));
      });
    const report = { name, owner, bypass: refusal || null };
    if (!entry) return { ...report, cached: false };
    const { head, hasBody, onDisk, ageMs, expiresInMs, reads } = entry;
    const { etag, size, lastModified } = head.content;
    const blocks = Math.ceil(size / head.blockSize);
    const counts = hasBody
      ? { cachedBlocks: blocks, cachedBytes: size, blocksOnDisk: onDisk ? blocks : 0 }
      : await this.countBlocks(address, head);
    return {
      ...report,
      cached: true,
      etag,
      size,
      lastModified,
      ageMs,
      expiresInMs,
      reads,
      maxResponseBytes: head.maxResponseBytes,
      blockSize: head.blockSize,
      blocks,
      ...counts,
    };
  }

  /** The blocks of a node that does not answer count as missing. */
  private async countBlocks(
    address: HeadAddress,
    { content, blockSize }: Head,
  ): Promise<{ cachedBlocks: number; cachedBytes: number; blocksOnDisk: number }> {
    const placement = new Placement(this.view, { ...address, content, blockSize }, { start: 0, end: content.size });
    const counts = { cachedBlocks: 0, cachedBytes: 0, blocksOnDisk: 0 };
    const surveys = placement.peers.map((peer) => placement.survey(peer).catch(() => undefined));
    for (const survey of await Promise.all(surveys)) {
      counts.cachedBlocks += wholeBlocksIn({ content, blockSize }, survey?.cached ?? []);
      counts.cachedBytes += bytesIn({ start: 0, end: content.size }, survey?.cached ?? []);
      counts.blocksOnDisk += survey?.blocksOnDisk ?? 0;
    }
    // A node may still have blocks that belong on another by now.
    return { ...counts, blocksOnDisk: Math.min(counts.blocksOnDisk, counts.cachedBlocks) };
  }

  private async warm(name: string, stripe: number): Promise<WarmReport> {
    const { ring } = this.view.current ?? (await this.freshEpoch());
    const address = { name, versionId: '' };
    const [owner, node] = [0, stripe].map((at) => ring.nodeFor(name, at)).map((it) => it && this.view.peers.get(it));
    if (!owner || !node) return { name, bypass: 'unreachable' };
    try {
      const { entry, refusal } = await owner.inspect(address);
      if (refusal || !entry) return { name, bypass: refusal || null };
      const { content, blockSize } = entry.head;
      const start = stripe * BLOCKS_PER_STRIPE * blockSize;
      const span = { start, end: Math.min(content.size, stripeEnd(start, blockSize)) };
      const status = entry.hasBody ? 'ok' : await warmStripe(node, { ...address, content, blockSize }, span);
      return { name, bypass: status === 'ok' ? null : status === 'failed' ? 'fetch-failed' : status };
    } catch (error) {
      if (error instanceof PeerError) return { name, bypass: 'unreachable' };
      throw error;
    }
  }

  private async purge(params: Params, key: ClientKey): Promise<PurgeReport> {
    const byPrefix = param(params, 'prefix') !== undefined;
    const target = nameIn(params, byPrefix ? 'prefix' : 'name', key);
    const before = await this.freshEpoch();
    const scope = byPrefix ? { names: [], prefixes: [target] } : { names: spellingsOf(target), prefixes: [] };
    const asked = ({ nodes, ring }: KnownEpoch): string[] =>
      nodes.filter((node) => byPrefix || node === ring.nodeFor(target));
    const request = { name: target, versionId: '', isPrefix: byPrefix };
    const inspections = asked(before).map((node) => this.view.peers.get(node).inspect(request).catch(unlessPeerError));
    // A node that is slow to say what it has must not delay the purge.
    const found = await within(this.context.clock, INSPECTION_PATIENCE_MS, Promise.all(inspections));
    await new Confirmation(this.view, this.context).confirm(scope);
    const after = this.view.current ?? before;
    return {
      purged: target,
      recursive: byPrefix,
      nothingWasCached: found?.every((inspection) => inspection?.hasNothing) ?? false,
      confirmedBy: asked(after),
      removed: asked(before).filter((node) => !after.nodes.includes(node)),
    };
  }

  private async freshEpoch(): Promise<KnownEpoch> {
    await this.view.refresh();
    if (!this.view.current) throw new S3Error('ServiceUnavailable', 'The roster cannot be read.');
    return this.view.current;
  }
}

function wholeNumber(params: Params, field: string): number {
  const text = param(params, field) ?? '';
  if (!/^\d{1,9}$/.test(text)) throw new S3Error('InvalidArgument', `${field} must be a whole number.`);
  return Number(text);
}

function nameIn(params: Params, field: 'name' | 'prefix', key: ClientKey): string {
  const name = param(params, field) ?? '';
  const object = splitName(name);
  if (!isBucketName(object.bucket) || !name.includes('/') || (field === 'name' && object.key === '')) {
    throw new S3Error('InvalidArgument', `${field} must be written bucket/${field === 'name' ? 'key' : 'prefix'}.`);
  }
  if (!inScope(key, name)) throw denied("the object is outside this key's prefixes");
  return name;
}

/** A key with prefixes sees the buckets and rules that lie wholly within them, and of the access keys only itself. */
function usageFor(key: ClientKey, usage: Usage): Usage<UsageFigures> {
  const maySee = (table: Table, name: string): boolean =>
    table === 'accessKeys'
      ? !key.prefixes || name === accessKeyOf(key)
      : inScope(key, table === 'buckets' ? `${name}/` : name);
  return mapTables((table) =>
    usage[table]
      .filter(({ name }) => maySee(table, name))
      .map((row) => ({
        ...row,
        reads: row.hits + row.misses + row.bypasses,
        hitRatio: row.hits + row.misses > 0 ? row.hits / (row.hits + row.misses) : null,
      }))
      .sort((a, b) => b.reads - a.reads),
  );
}

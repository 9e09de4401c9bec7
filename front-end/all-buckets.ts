// ListBuckets when UPSTREAM_ROUTES is set. Only the main store is asked, since the setting names the routed buckets.

import { XMLParser } from 'fast-xml-parser';
import type { Signal } from '../lib/async/cancellation.ts';
import type { HttpResponse } from '../lib/http/message.ts';
import { collect, MiB } from '../lib/memory/bytes.ts';
import { nextRequestId, S3Error } from '../lib/s3/errors.ts';
import { type Params, param } from '../lib/s3/target.ts';
import { type Upstream, UpstreamError } from '../lib/s3/upstream/upstream.ts';
import { escapeXml, XML_DECLARATION } from '../lib/s3/xml.ts';
import type { Settings } from '../lib/settings/settings.ts';
import { relay } from './forward.ts';
import { markBypassed } from './outcome.ts';

type Fields = Record<string, string | undefined>;
type Bucket = Fields & { Name: string };

interface Page {
  Owner?: Fields;
  Buckets?: { Bucket?: Bucket[] };
  ContinuationToken?: string;
}

/** S3's own limit for a page. */
const MAX_BUCKETS = 10_000;
const MAX_PAGES = 10;
const MAX_PAGE_BYTES = 8 * MiB;
/** Clients fail on a bucket without a date. */
const UNKNOWN_DATE = new Date(0).toISOString();

const parser = new XMLParser({ parseTagValue: false, isArray: (name): boolean => name === 'Bucket' });

export async function listAllBuckets(
  params: Params,
  settings: Settings,
  upstream: Upstream,
  signal: Signal | undefined,
): Promise<HttpResponse> {
  const pages: Page[] = [];
  for (let token: string | undefined; !settings.UPSTREAM_ANONYMOUS && pages.length < MAX_PAGES; ) {
    const asked: Params = [
      ['max-buckets', String(MAX_BUCKETS)],
      ...(token ? [['continuation-token', token] as const] : []),
    ];
    const response = await upstream.send({ method: 'GET', bucket: '', key: '', params: asked, headers: {}, signal });
    if (response.status !== 200) return bypassed(relay(response));
    pages.push(parsePage(await collect(response.body, MAX_PAGE_BYTES, unreadable)));
    token = pages.at(-1)?.ContinuationToken;
    if (!token) break;
  }
  const buckets = new Map(pages.flatMap((page) => page.Buckets?.Bucket ?? []).map((it) => [it.Name, it]));
  for (const { buckets: names, region = settings.UPSTREAM_REGION } of settings.UPSTREAM_ROUTES ?? []) {
    for (const Name of names)
      buckets.set(Name, { Name, CreationDate: buckets.get(Name)?.CreationDate ?? UNKNOWN_DATE, BucketRegion: region });
  }
  const body = Buffer.from(render([...buckets.values()], pages[0]?.Owner, params, settings.UPSTREAM_REGION));
  const headers = {
    'content-type': 'application/xml',
    'content-length': String(body.length),
    'x-amz-request-id': nextRequestId(),
  };
  return bypassed({ status: 200, headers, body });
}

function parsePage(document: Buffer): Page {
  const page = parser.parse(document).ListAllMyBucketsResult;
  if (page === undefined) throw unreadable();
  return page;
}

/** Our continuation token is the last bucket name of the previous page. */
function render(all: Bucket[], owner: Fields | undefined, params: Params, mainRegion: string): string {
  const [Prefix, region] = [param(params, 'prefix'), param(params, 'bucket-region')];
  const [after, max] = [param(params, 'continuation-token') ?? '', Number(param(params, 'max-buckets') ?? Infinity)];
  if (!(max >= 1)) throw new S3Error('InvalidArgument', 'max-buckets must be a number of at least 1.');
  const wanted = all
    .filter(({ Name }) => Name > after && Name.startsWith(Prefix ?? ''))
    .filter(({ BucketRegion = mainRegion }) => BucketRegion === (region ?? BucketRegion))
    .sort((a, b) => (a.Name < b.Name ? -1 : 1));
  const page = wanted.slice(0, max);
  const ContinuationToken = page.length < wanted.length ? page.at(-1)?.Name : undefined;
  return [
    `${XML_DECLARATION}<ListAllMyBucketsResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">`,
    `<Owner>${elements(owner ?? { ID: '' })}</Owner>`,
    `<Buckets>${page.map((bucket) => `<Bucket>${elements(bucket)}</Bucket>`).join('')}</Buckets>`,
    `${elements({ ContinuationToken, Prefix })}</ListAllMyBucketsResult>`,
  ].join('');
}

function elements(fields: Fields): string {
  return Object.entries(fields)
    .map(([name, text]) => (typeof text === 'string' ? `<${name}>${escapeXml(text)}</${name}>` : ''))
    .join('');
}

function unreadable(): UpstreamError {
  return new UpstreamError('The list of buckets cannot be read', true);
}

function bypassed(response: HttpResponse): HttpResponse {
  markBypassed(response.headers);
  return response;
}

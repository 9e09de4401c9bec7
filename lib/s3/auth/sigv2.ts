// Signature Version 2 covers the method, the path, a few headers and a few parameters. Whoever holds such a signature
// can change the rest. So a request is first cut down to what is signed or harmless, and only that is checked and
// answered.
import { createHmac } from 'node:crypto';
import { type Headers, type HttpRequest, toHeaderValue } from '../../http/message.ts';
import { S3Error } from '../errors.ts';
import { LISTING_PARAMS } from '../parameters.ts';
import { bucketOfHost, encodePath, type Params, param, percentDecode, splitName } from '../target.ts';
import { ADDED_BY_CLOUDFRONT, missingDate, parseTimestamp, twoMechanisms } from './claim.ts';
import { canonicalQuery } from './sigv4.ts';

export interface V2Options {
  /** VIRTUAL_HOST_DOMAINS. A bucket in the host name is signed as if it were in the path. */
  domains: readonly string[];
  /** CACHE_IGNORED_PARAMS. They are dropped from the read of an object, so they need no signature. */
  ignoredParams: readonly string[];
}

/** What a request says about its own signature. Nothing in it has been checked against a secret. */
export interface V2Claim {
  accessKeyId: string;
  signature: string;
  /** As it stands in the string to sign. */
  date: string;
  presigned: boolean;
  /** When a presigned URL expires, or when a header was signed. */
  time: number;
}

/** A request with the signature's parameters removed, and parameters that stand for headers moved into its headers. */
export interface PlainRequest {
  request: HttpRequest;
  params: Params;
}

export interface V2Signable extends PlainRequest {
  signedHeaders: readonly string[];
  /** One for each spelling of the path. */
  stringsToSign: readonly string[];
}

const words = (list: string): ReadonlySet<string> => new Set(list.split(/\s+/));

const OWN_PARAMS = words('AWSAccessKeyId Expires Signature');
const SIGNED_PARAMS = words(`accelerate acl analytics cors delete inventory lifecycle location logging metrics
  notification object-lock partNumber policy replication requestPayment response-cache-control
  response-content-disposition response-content-encoding response-content-language response-content-type
  response-expires restore select select-type tagging torrent uploadId uploads versionId versioning versions website`);

/** Listing parameters, which no client signs but we allow. Keyed by the level of the GET and its signed parameters. */
const UNSIGNED_PARAMS: Record<string, ReadonlySet<string>> = {
  'service?': words(LISTING_PARAMS.buckets),
  'bucket?': words(LISTING_PARAMS.objects),
  'bucket?versions': words(LISTING_PARAMS.versions),
  'bucket?uploads': words(LISTING_PARAMS.uploads),
  'bucket?analytics': words('continuation-token'),
  'bucket?inventory': words('continuation-token'),
  'bucket?metrics': words('continuation-token'),
  'object?uploadId': words(LISTING_PARAMS.parts),
};

/** A presigned URL may carry these as parameters, and they are signed as headers all the same. */
const SIGNED_HEADER = /^(content-md5|content-type|x-amz-[\w!#$%&'*+.^`|~-]*)$/i;
const AUTHORIZATION = /^AWS (\S+):([^\s:]+)$/;
/** `Date.parse` takes almost anything, and reads a time without a zone as local. */
const TIME_WITH_ZONE = / \d\d:\d\d:\d\d (GMT|UTC|[+-]\d{4})$/;

export function isVersion2({ authorization }: Headers, params: Params): boolean {
  if (authorization) return authorization.startsWith('AWS ');
  return param(params, 'AWSAccessKeyId') !== undefined && param(params, 'X-Amz-Algorithm') === undefined;
}

/** `text` has one character for each byte. */
export function signV2(secret: string, text: string): string {
  return createHmac('sha1', secret).update(text, 'latin1').digest('base64');
}

export function parseV2Claim(headers: Headers, params: Params): V2Claim {
  if (!headers.authorization) return fromQuery(params);
  if (params.some(([name]) => name === 'AWSAccessKeyId' || name === 'X-Amz-Algorithm')) throw twoMechanisms();
  const [, accessKeyId, signature] = AUTHORIZATION.exec(headers.authorization) ?? [];
  if (!accessKeyId || !signature)
    throw new S3Error('InvalidArgument', 'The Authorization header is malformed; expecting "AWS KEY:SIGNATURE".');
  const amzDate = headers['x-amz-date'];
  const date = amzDate ?? headers.date ?? '';
  const time = TIME_WITH_ZONE.test(date) ? Date.parse(date) : parseTimestamp(date);
  if (!(time >= 0)) throw missingDate('AccessDenied');
  return { accessKeyId, signature, date: amzDate === undefined ? date : '', presigned: false, time };
}

function fromQuery(params: Params): V2Claim {
  const [accessKeyId, date = '', signature] = [...OWN_PARAMS].map((name) => param(params, name));
  if (!accessKeyId || !signature || !/^\d{1,15}$/.test(date)) {
    throw new S3Error(
      'AccessDenied',
      'A presigned URL of version 2 needs AWSAccessKeyId, Signature, and Expires in seconds since 1970.',
    );
  }
  // Base64 has no space, so this was a plus sign that nobody encoded.
  return { accessKeyId, signature: signature.replaceAll(' ', '+'), date, presigned: true, time: Number(date) * 1000 };
}

/** Throws if the request holds something that could change its meaning and leave its signature valid. */
export function toSignable(sent: HttpRequest, sentParams: Params, date: string, options: V2Options): V2Signable {
  const { method } = sent;
  const hostBucket = bucketOfHost(sent.headers.host ?? '', options.domains);
  const path = hostBucket === undefined ? sent.path : `/${hostBucket}${sent.path}`;
  const decodedPath = percentDecode(path);
  const { bucket, key } = splitName(decodedPath.slice(1));
  const level = key ? 'object' : bucket ? 'bucket' : 'service';

  const ignored = key && (method === 'GET' || method === 'HEAD') ? options.ignoredParams : [];
  const { headers, params } = withHeadersOutOfQuery(
    sent.headers,
    sentParams.filter(([name]) => !ignored.includes(name)),
  );
  const signed = params.filter(([name]) => SIGNED_PARAMS.has(name)).sort(([a], [b]) => (a < b ? -1 : 1));
  const listing = method === 'GET' ? UNSIGNED_PARAMS[`${level}?${signed.map(([name]) => name).join('&')}`] : undefined;
  for (const [name] of params) {
    if (!SIGNED_PARAMS.has(name) && !listing?.has(name)) throw needsVersion4(`does not sign the parameter ${name}`);
  }

  const signedHeaders = Object.keys(headers)
    .filter((name) => SIGNED_HEADER.test(name) && name !== ADDED_BY_CLOUDFRONT)
    .sort();
  const amzLines = signedHeaders.filter((name) => name.startsWith('x-amz-')).map((name) => `${name}:${headers[name]}`);
  const start = [method, headers['content-md5'] ?? '', headers['content-type'] ?? '', date, ...amzLines].join('\n');
  const query = signedQuery(signed);
  // boto3 sends `/bucket` and signs `/bucket/`, and a proxy may encode a path anew.
  const paths = level === 'bucket' ? [`/${bucket}/`, `/${bucket}`].map(encodePath) : [path, encodePath(decodedPath)];
  return {
    request: { ...sent, headers, query: canonicalQuery(params) },
    params,
    signedHeaders,
    stringsToSign: paths.map((spelling) => `${start}\n${toHeaderValue(spelling + query)}`),
  };
}

/** If a header and a parameter have the same name, the header is the one that is checked and passed on. */
function withHeadersOutOfQuery(sent: Headers, sentParams: Params): { headers: Headers; params: Params } {
  const headers = { ...sent };
  const seen = new Set<string>();
  const params: Params[number][] = [];
  for (const [name, value] of sentParams) {
    if (seen.has(name.toLowerCase())) throw needsVersion4(`cannot sign the parameter ${name} twice`);
    seen.add(name.toLowerCase());
    if (SIGNED_HEADER.test(name)) headers[name.toLowerCase()] ??= headerValueOf(value);
    else if (!OWN_PARAMS.has(name)) params.push([name, value]);
  }
  return { headers, params };
}

/** With a line break, one value could pose as two headers in the string to sign, and so remove the second one. */
function headerValueOf(text: string): string {
  if (!/[^\t -~\x80-\uffff]/.test(text)) return toHeaderValue(text.trim());
  throw new S3Error('InvalidArgument', 'A parameter that stands for a header cannot hold a control character.');
}

/** Values are signed decoded, so `partNumber=1%26uploadId%3D2` has the signature of `partNumber=1&uploadId=2`. */
function signedQuery(signed: Params): string {
  let query = '';
  for (const [name, value] of signed) {
    const [, ...pieces] = value.split('&');
    if (pieces.some((piece) => SIGNED_PARAMS.has(piece.split('=', 1)[0] as string)))
      throw needsVersion4(`cannot tell this value of ${name} from two parameters`);
    query += `${query ? '&' : '?'}${value ? `${name}=${value}` : name}`;
  }
  return query;
}

function needsVersion4(why: string): S3Error {
  return new S3Error('AccessDenied', `Signature Version 2 ${why}. Sign this request with version 4.`);
}

import type { Headers } from '../../http/message.ts';
import { type ErrorCode, S3Error } from '../errors.ts';
import { type Params, param } from '../target.ts';
import { remember } from './remember.ts';
import { ALGORITHM, formatTimestamp } from './sigv4.ts';

/** What a request says about its own version 4 signature. Nothing in it has been checked against a secret. */
export interface Claim {
  accessKeyId: string;
  scope: string;
  timestamp: string;
  signedAt: number;
  signedHeaders: readonly string[];
  signature: string;
  /** Set for a presigned URL only. */
  expiresSeconds: number | undefined;
}

/** The parameters that make a URL presigned. They are the client's credentials, and never go upstream. */
export const SIGNATURE_PARAM =
  /^(x-amz-(algorithm|credential|date|expires|signedheaders|signature|security-token|content-sha256)|awsaccesskeyid|expires|signature)$/i;

/** The one `x-amz-*` header that needs no signature. It never goes upstream. */
export const ADDED_BY_CLOUDFRONT = 'x-amz-cf-id';

const WEEK_SECONDS = 7 * 24 * 3600;
const CREDENTIAL = /^(.+)\/(\d{8}\/[\w.-]{0,64}\/([\w-]{1,64})\/aws4_request)$/;
const TIMESTAMP = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/;

/** S3's own words. s3cmd compares them, and switches to version 4 when they match. */
export const UNSUPPORTED_MECHANISM = `The authorization mechanism you have provided is not supported. Please use ${ALGORITHM}.`;

export function parseClaim(headers: Headers, params: Params, service: string): Claim {
  const { authorization } = headers;
  const presigned = param(params, 'X-Amz-Algorithm') !== undefined;
  if (authorization && presigned) throw twoMechanisms();
  if (authorization) return fromHeader(authorization, headers, service);
  if (presigned) return fromQuery(params, service);
  throw new S3Error('AccessDenied', 'Anonymous requests are not accepted. Sign the request with an access key.');
}

export function twoMechanisms(): S3Error {
  return new S3Error(
    'InvalidArgument',
    'Only one auth mechanism allowed: the Authorization header or a presigned URL.',
  );
}

export function missingDate(code: ErrorCode): S3Error {
  return new S3Error(code, 'AWS authentication requires a valid Date or x-amz-date.');
}

function fromHeader(authorization: string, headers: Headers, service: string): Claim {
  if (!authorization.startsWith(`${ALGORITHM} `)) throw new S3Error('InvalidRequest', UNSUPPORTED_MECHANISM);
  // Only the signature changes between a client's requests, so the parsing of the rest is cached.
  const last = authorization.lastIndexOf(',') + 1;
  const { credential, signedHeaders, signature } = readFields(authorization.slice(0, last));
  const more = fieldsIn(authorization.slice(Math.max(last, ALGORITHM.length)));
  const fields: Fields = {
    credential: more.credential ?? credential,
    timestamp: headers['x-amz-date'] ?? timestampOfDateHeader(headers.date),
    signedHeaders: more.signedHeaders ?? signedHeaders,
    signature: more.signature ?? signature,
  };
  return toClaim(fields, service, 'AuthorizationHeaderMalformed', undefined);
}

const readFields = remember((text) => fieldsIn(text.slice(ALGORITHM.length)));
const readCredential = remember((text) => CREDENTIAL.exec(text) ?? []);
const readSignedHeaders = remember((text) => text.split(';'));
const readTimestamp = remember(parseTimestamp);

function fieldsIn(list: string): Fields {
  const fields: Fields = { credential: undefined, signedHeaders: undefined, signature: undefined };
  for (let start = 0; start < list.length; ) {
    const end = (list.indexOf(',', start) + 1 || list.length + 1) - 1;
    const field = list.slice(start, end).trim();
    if (field.startsWith('Signature=')) fields.signature = field.slice('Signature='.length);
    else if (field.startsWith('Credential=')) fields.credential = field.slice('Credential='.length);
    else if (field.startsWith('SignedHeaders=')) fields.signedHeaders = field.slice('SignedHeaders='.length);
    start = end + 1;
  }
  return fields;
}

function timestampOfDateHeader(date: string | undefined): string | undefined {
  const time = Date.parse(date ?? '');
  return Number.isNaN(time) ? date : formatTimestamp(time);
}

function fromQuery(params: Params, service: string): Claim {
  const code = 'AuthorizationQueryParametersError';
  if (param(params, 'X-Amz-Algorithm') !== ALGORITHM) {
    throw new S3Error(code, `X-Amz-Algorithm only supports "${ALGORITHM}".`);
  }
  const expires = param(params, 'X-Amz-Expires') ?? '';
  if (!/^-?\d+$/.test(expires)) throw new S3Error(code, 'X-Amz-Expires should be a number.');
  if (Number(expires) < 0 || Number(expires) > WEEK_SECONDS) {
    // 403 as Ceph answers, and as its conformance suite expects. AWS gives the same refusal as a 400.
    throw new S3Error('AccessDenied', `X-Amz-Expires must be between 0 and ${WEEK_SECONDS} seconds.`);
  }
  const fields: Fields = {
    credential: param(params, 'X-Amz-Credential'),
    timestamp: param(params, 'X-Amz-Date'),
    signedHeaders: param(params, 'X-Amz-SignedHeaders'),
    signature: param(params, 'X-Amz-Signature'),
  };
  return toClaim(fields, service, code, Number(expires));
}

type Fields = Partial<Record<'credential' | 'timestamp' | 'signedHeaders' | 'signature', string | undefined>>;

function toClaim(fields: Fields, service: string, malformed: ErrorCode, expiresSeconds: number | undefined): Claim {
  const { credential, timestamp = '', signedHeaders, signature } = fields;
  if (!credential || !signedHeaders || !signature) {
    throw new S3Error(malformed, 'The signature needs a Credential, SignedHeaders and a Signature.');
  }
  const [, accessKeyId, scope, signedService] = readCredential(credential);
  if (!accessKeyId || !scope) {
    throw new S3Error(malformed, 'The Credential is malformed; expecting "KEY/YYYYMMDD/REGION/SERVICE/aws4_request".');
  }
  if (signedService !== service) {
    throw new S3Error(malformed, `Incorrect service "${signedService}". This endpoint belongs to "${service}".`);
  }
  const signedAt = readTimestamp(timestamp);
  if (Number.isNaN(signedAt)) throw missingDate(expiresSeconds === undefined ? 'AccessDenied' : malformed);
  if (!scope.startsWith(timestamp.slice(0, 8))) {
    throw new S3Error(malformed, 'Invalid credential date. Date is not the same as X-Amz-Date.');
  }
  return {
    accessKeyId,
    scope,
    timestamp,
    signedAt,
    signedHeaders: readSignedHeaders(signedHeaders),
    signature,
    expiresSeconds,
  };
}

export function parseTimestamp(timestamp: string): number {
  const [, year, month, day, hour, minute, second] = TIMESTAMP.exec(timestamp) ?? [];
  return Date.UTC(Number(year), Number(month) - 1, Number(day), Number(hour), Number(minute), Number(second));
}

import { type Headers, isForm } from '../../http/message.ts';
import { remember } from '../../remember.ts';
import { type ErrorCode, S3Error } from '../errors.ts';
import { type Params, param } from '../target.ts';
import { ALGORITHM, formatTimestamp } from './sigv4.ts';

/** What a request says about its own signature. Nothing in it has been checked against a secret. */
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
  /^x-amz-(algorithm|credential|date|expires|signedheaders|signature|security-token|content-sha256)$/i;

const WEEK_SECONDS = 7 * 24 * 3600;
const CREDENTIAL = /^(.+)\/(\d{8}\/[\w.-]{0,64}\/([\w-]{1,64})\/aws4_request)$/;
const TIMESTAMP = /^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/;

/** S3's own words. s3cmd compares them, and switches to version 4 when they match. */
const UNSUPPORTED_MECHANISM = `The authorization mechanism you have provided is not supported. Please use ${ALGORITHM}.`;
/** These clients sign requests with version 4, yet presign with version 2, so their users never chose it. */
const PRESIGN_WITH_VERSION_4 = [
  'This URL was presigned with Signature Version 2.',
  'AWS CLI v1: run `aws configure set s3.signature_version s3v4`.',
  "boto3: pass config=botocore.config.Config(signature_version='s3v4') to the client.",
  "AWS SDK for JavaScript v2: pass signatureVersion: 'v4'.",
  's3cmd signurl has no such setting: presign with another client.',
].join(' ');

export function parseClaim(headers: Headers, params: Params, service: string): Claim {
  const { authorization } = headers;
  const presigned = param(params, 'X-Amz-Algorithm') !== undefined;
  if (authorization && presigned) {
    throw new S3Error(
      'InvalidArgument',
      'Only one auth mechanism allowed: the Authorization header or X-Amz-Algorithm.',
    );
  }
  if (authorization) return fromHeader(authorization, headers, service);
  if (presigned) return fromQuery(params, service);
  if (param(params, 'AWSAccessKeyId') !== undefined) {
    throw new S3Error('InvalidRequest', `${UNSUPPORTED_MECHANISM} ${PRESIGN_WITH_VERSION_4}`);
  }
  throw new S3Error(
    'AccessDenied',
    isForm(headers)
      ? 'Uploads from an HTML form with a POST policy are not accepted. Use a presigned PUT.'
      : 'Anonymous requests are not accepted. Sign the request with AWS Signature Version 4.',
  );
}

function fromHeader(authorization: string, headers: Headers, service: string): Claim {
  if (!authorization.startsWith(`${ALGORITHM} `)) throw new S3Error('InvalidRequest', UNSUPPORTED_MECHANISM);
  // All but the signature is the same from one request of a client to the next.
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
  if (Number.isNaN(signedAt)) {
    const code = expiresSeconds === undefined ? 'AccessDenied' : malformed;
    throw new S3Error(code, 'AWS authentication requires a valid Date or x-amz-date.');
  }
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

function parseTimestamp(timestamp: string): number {
  const [, year, month, day, hour, minute, second] = TIMESTAMP.exec(timestamp) ?? [];
  return Date.UTC(Number(year), Number(month) - 1, Number(day), Number(hour), Number(minute), Number(second));
}

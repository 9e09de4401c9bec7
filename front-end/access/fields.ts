// The headers that the cache knows. A store may give any other a meaning of its own, as MinIO does
// `x-minio-force-delete`, which deletes a whole folder, and Tigris `x-tigris-rename`, which removes a copy's source.
import { fromHeaderValue, type Headers } from '../../lib/http/message.ts';
import type { Target } from '../../lib/s3/target.ts';

function anyOf(patterns: string): RegExp {
  return new RegExp(`^(${patterns.trim().split(/\s+/).join('|')})$`);
}

/** Those of HTTP that S3 acts on. They are passed on for every access key. */
export const STANDARD_FIELD = anyOf(`
  content-(type|md5|encoding|language|disposition) cache-control expires range if-(range|(none-)?match|(un)?modified-since)
  origin access-control-request-.* accept user-agent`);

/** Those of everyday reads and writes. Grants, locks and whatever S3 adds next need full rights. */
export const EVERYDAY_FIELD = anyOf(`
  x-amz-meta-.+ x-amz-(checksum|server-side-encryption|copy-source|if-match)(-[a-z0-9-]+)?
  x-amz-(decoded-content-length|trailer|sdk-checksum-algorithm|user-agent|api-version|cf-id|te)
  x-amz-(storage-class|tagging|tagging-directive|metadata-directive|mp-object-size|write-offset-bytes)
  x-amz-(request-payer|(source-)?expected-bucket-owner|(optional-)?object-attributes|max-parts|part-number-marker)
  x-amz-(object-annotation-directive|object-if-match)`);

/** The rest of S3's that concern only what the request names. */
const GOVERNING_FIELD = anyOf(`
  x-amz-(acl|grant-.+|object-lock-.+|bypass-governance-retention|mfa|website-redirect-location)
  x-amz-(bucket-object-lock-.+|bucket-namespace|object-ownership)`);

/** What SDKs, browsers, proxies and tracers add to every request. Some clients sign all the headers that they have. */
const INCIDENTAL_FIELD = anyOf(`
  amz-sdk-.+ accept-(encoding|language|charset) referer pragma priority dnt sec-.+ x-requested-with via
  traceparent tracestate baggage b3 x-b3-.+ x-datadog-.+ sentry-trace uber-trace-id newrelic x-(request|correlation)-id`);

const KNOWN_FIELDS = [STANDARD_FIELD, EVERYDAY_FIELD, GOVERNING_FIELD, INCIDENTAL_FIELD];

/** The `x-amz-*` headers, and the parameters that a presigned URL turns them into. */
export function amzFields({ params }: Target, headers: Headers): (readonly [name: string, value: string])[] {
  const fromHeaders = Object.entries(headers).map(([name, value]) => [name, fromHeaderValue(value)] as const);
  const fromParams = params.map(([name, value]) => [name.toLowerCase(), value] as const);
  return [...fromHeaders, ...fromParams].filter(([name]) => name.startsWith('x-amz-'));
}

/** For a request as it goes to the store, so without the client's signature and the headers that we drop. */
export function hasUnknownField(request: Target & { headers: Headers }): boolean {
  const names = [...Object.keys(request.headers), ...amzFields(request, {}).map(([name]) => name)];
  return names.some((name) => !KNOWN_FIELDS.some((known) => known.test(name)));
}

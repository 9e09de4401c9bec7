import { filterHeaders, type Headers, type HttpRequest, type HttpResponse, writeBody } from '../../lib/http/message.ts';
import type { Fields } from '../../lib/s3/forms/form.ts';
import { type ObjectAddress, percentEncode } from '../../lib/s3/target.ts';
import { escapeXml, XML_DECLARATION } from '../../lib/s3/xml.ts';
import type { StoreGateway } from '../store-gateway.ts';

/** The response that a form asks for once its file is stored. `stored` holds the store's response headers. */
export function successResponse(
  { bucket, key }: ObjectAddress,
  location: string,
  fields: Fields,
  stored: Headers,
): HttpResponse {
  const etag = stored.etag ?? '';
  const headers = { ...filterHeaders(stored, (name) => !name.startsWith('content-')), location };

  const redirect = webUrl(fields.get('success_action_redirect') || fields.get('redirect'));
  if (redirect) {
    const added = Object.entries({ bucket, key, etag }).map(([name, value]) => `${name}=${percentEncode(value)}`);
    redirect.search = [redirect.search, ...added].filter((part) => part !== '').join('&');
    return { status: 303, headers: { ...headers, location: redirect.href, 'content-length': '0' } };
  }
  const status = fields.get('success_action_status');
  if (status === '200') return { status: 200, headers: { ...headers, 'content-length': '0' } };
  if (status !== '201') return { status: 204, headers };
  const elements = Object.entries({ Location: location, Bucket: bucket, Key: key, ETag: etag })
    .map(([name, value]) => `<${name}>${escapeXml(value)}</${name}>`)
    .join('');
  const body = Buffer.from(`${XML_DECLARATION}<PostResponse>${elements}</PostResponse>`);
  const described = { 'content-type': 'application/xml', 'content-length': String(body.length) };
  return { status: 201, headers: { ...headers, ...described }, body };
}

/** S3 ignores a redirect that it cannot read. */
function webUrl(text = ''): URL | undefined {
  return /^https?:\/\//i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
}

/** The CORS headers for a form's response. The store never sees the POST, so we send it a preflight to get them. */
export async function corsHeaders(request: HttpRequest, bucket: string, store: StoreGateway): Promise<Headers> {
  const { origin } = request.headers;
  if (origin === undefined) return {};
  try {
    const asked = { ...request, headers: { origin, 'access-control-request-method': 'POST' } };
    const { status, headers, body } = await store.preflight(asked, { bucket, key: '', params: [] });
    await writeBody(body, async () => {});
    return filterHeaders(headers, (name) => status < 300 && (name === 'vary' || name.startsWith('access-control-')));
  } catch {
    // The upload still counts, though the browser will not let the page read the response.
    return {};
  }
}

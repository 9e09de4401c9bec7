import { type HttpRequest, type HttpResponse, isForm } from '../../lib/http/message.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { type Form, MAX_OVERHEAD_BYTES, withFilename, withForm } from '../../lib/s3/forms/form.ts';
import { objectHeaders } from '../../lib/s3/forms/object-headers.ts';
import { checkFields, fileTooLarge, parsePolicy, withinSize } from '../../lib/s3/forms/post-policy.ts';
import { requiredField, signerOf } from '../../lib/s3/forms/signature.ts';
import { MAX_KEY_BYTES, type ObjectAddress, objectName, type Params } from '../../lib/s3/target.ts';
import type { ClientKey, Settings } from '../../lib/settings/settings.ts';
import type { Context } from '../../lib/wiring/context.ts';
import { denied, inScope } from '../access/policy.ts';
import { isAnonymous } from '../access/public-reads.ts';
import type { RateLimits } from '../access/rate-limit.ts';
import type { RequestRecord } from '../request-record.ts';
import { Slots } from '../slots.ts';
import type { StoreGateway } from '../store-gateway.ts';
import { urlOf } from '../write/location.ts';
import { corsHeaders, successResponse } from './answer.ts';
import { FileUpload, StoreRefusal } from './file-upload.ts';

export interface FormUploadsParts {
  keyOf(accessKeyId: string, sessionToken?: string): ClientKey;
  rateLimits: RateLimits;
  refuse(error: unknown, request: HttpRequest): HttpResponse;
}

/** The share of MAX_REQUESTS for forms. Anybody can keep a form open, because its signature is in its body. */
const SHARE_FOR_FORMS = 1 / 8;

/** A form with a signature in its headers or its query is an ordinary request. */
export function isFormUpload(request: HttpRequest, params: Params): boolean {
  return request.method === 'POST' && isForm(request.headers) && isAnonymous(request, params);
}

/** POST Object: an upload from an HTML form, with a signed policy among its fields. */
export class FormUploads {
  readonly slots: Slots;

  constructor(
    private readonly parts: FormUploadsParts,
    private readonly settings: Settings,
    private readonly context: Context,
  ) {
    this.slots = new Slots(settings.MAX_REQUESTS * SHARE_FOR_FORMS);
  }

  answer(
    request: HttpRequest,
    { bucket, key }: ObjectAddress,
    store: StoreGateway,
    record: RequestRecord,
  ): Promise<HttpResponse> {
    if (bucket === '' || key !== '') throw denied("a form must be posted to the bucket's URL");
    return this.slots.run(async () => {
      const response = await withForm(request, (form) => this.upload(request, form, bucket, store, record)).catch(
        (error) => (error instanceof StoreRefusal ? error.answer : this.parts.refuse(error, request)),
      );
      return { ...response, headers: { ...response.headers, ...(await corsHeaders(request, bucket, store)) } };
    });
  }

  private async upload(
    request: HttpRequest,
    form: Form,
    bucket: string,
    store: StoreGateway,
    record: RequestRecord,
  ): Promise<HttpResponse> {
    // The URL says where the file goes, whatever a field may say.
    const fields = withFilename(form).set('bucket', bucket);
    const objectKey = fields.get('key');
    record.form = { objectKey };
    const keyOf = (accessKeyId: string, sessionToken?: string): ClientKey => {
      const claimedKey = this.parts.keyOf(accessKeyId, sessionToken);
      record.form = { claimedKey, objectKey };
      return claimedKey;
    };
    const signer = signerOf(form.fields, keyOf, this.settings.CLIENT_SIGNATURE_V2);
    this.parts.rateLimits.spend(signer);
    const policy = parsePolicy(requiredField(form.fields, 'policy'));
    const object = { bucket, key: requiredField(fields, 'key') };
    checkFields(policy, fields, Date.now());
    checkObjectKey(object, signer);

    const formBytes = Number(request.headers['content-length'] ?? Number.NaN);
    const atLeast = Math.max(0, formBytes - MAX_OVERHEAD_BYTES) || 0;
    if (atLeast > policy.size.max) throw fileTooLarge(policy.size.max);
    const file = { chunks: withinSize(form.file, policy.size), atLeast, atMost: formBytes || Infinity };
    const upload = new FileUpload(object, signer, store, this.context, request.signal);
    const stored = await upload.run(objectHeaders(fields), file);
    return successResponse(object, urlOf(object, request, this.settings.VIRTUAL_HOST_DOMAINS), fields, stored);
  }
}

/** The form's user may choose the object key, and could escape the policy on a store that normalises paths. */
function checkObjectKey(object: ObjectAddress, signer: ClientKey): void {
  if (Buffer.byteLength(object.key) > MAX_KEY_BYTES) throw new S3Error('KeyTooLongError', 'Your key is too long.');
  const staysInBucket = inScope({ ...signer, prefixes: [`${object.bucket}/`] }, objectName(object));
  if (!staysInBucket || /^[./]+$/.test(object.key))
    throw denied('the object key of a form cannot have a ".." segment, or only dots and slashes');
}

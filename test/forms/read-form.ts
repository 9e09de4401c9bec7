import { deepStrictEqual, ok } from 'node:assert';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { collect } from '../../lib/memory/bytes.ts';
import { S3Error } from '../../lib/s3/errors.ts';
import { withFilename, withForm } from '../../lib/s3/forms/form.ts';
import { objectHeaders } from '../../lib/s3/forms/object-headers.ts';
import { checkFields, parsePolicy } from '../../lib/s3/forms/post-policy.ts';

/** What a body with the boundary `b0undary` holds when it arrives in pieces of `step` bytes, or the code of its refusal. */
export function readForm(bytes: Buffer, step = bytes.length) {
  async function* body() {
    for (let at = 0; at < bytes.length; at += step) yield bytes.subarray(at, at + step);
  }
  const headers = { 'content-type': 'multipart/form-data; boundary=b0undary' };
  return withForm({ headers, body: body() }, async ({ fields, filename, file }) => ({
    fields: new Map(fields),
    filename,
    file: await collect(file, Infinity, Error),
  })).catch(codeOf);
}

function codeOf(error: unknown) {
  if (error instanceof S3Error) return error.code;
  throw error;
}

/** The entry point for a coverage-guided fuzzer. The field `policy` is plain JSON here, so that mutations reach it. */
export async function fuzz(bytes: Buffer) {
  const [form, inPieces] = [await readForm(bytes), await readForm(bytes, 7 + (bytes.length % 90))];
  if (typeof form === 'string') return;
  ok(bytes.includes(form.file), 'The file has bytes that the body lacks');
  ok(bytes.includes('--b0undary--'), 'A form without an end was taken');
  if (typeof inPieces !== 'string') deepStrictEqual(inPieces, form);
  for (const check of [checkHeaders, checkPolicy]) {
    try {
      check(withFilename(form));
    } catch (error) {
      codeOf(error);
    }
  }
}

function checkHeaders(fields: Map<string, string>) {
  for (const [name, value] of Object.entries(objectHeaders(fields))) {
    validateHeaderName(name);
    validateHeaderValue(name, value);
  }
}

function checkPolicy(fields: Map<string, string>) {
  const policy = parsePolicy(Buffer.from(fields.get('policy') ?? '').toString('base64'));
  ok(policy.size.min >= 0 && policy.size.max >= 0 && Number.isFinite(policy.expiresAt));
  checkFields(policy, fields, 0);
}

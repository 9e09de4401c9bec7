import { expect, test } from 'vitest';
import { errorCodeOf } from '../../lib/s3/error-document.ts';

const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>';

test.each([
  '<Error><Code>InternalError</Code></Error>',
  `\ufeff${DECLARATION}\n<!-- late -->\n<Error xmlns="urn:s3">\n  <Code> InternalError </Code>\n</Error>`,
  `${DECLARATION}${' '.repeat(100_000)}<Error><Code>InternalError</Code></Error>`,
  `  \n${DECLARATION}<Error><Message>Sorry</Message><Key/><Code>InternalError</Code></Error>`,
  '<Error><Cause><Code>Other</Code></Cause><!-- <Code>Other</Code> --><Code>InternalError</Code></Error>',
])('the code of error document %# is read', (document) => {
  expect(errorCodeOf(Buffer.from(document))).toBe('InternalError');
});

test.each([
  '',
  '<?xml',
  '<Error><Code>Internal',
  '<Error></Error><Code>InternalError</Code>',
  '<Errors><Code>InternalError</Code></Errors>',
  '<DeleteResult><Error><Code>InternalError</Code></Error></DeleteResult>',
  'It said <Error><Code>InternalError</Code></Error>',
])('%j has no error code', (document) => {
  expect(errorCodeOf(Buffer.from(document))).toBeUndefined();
});

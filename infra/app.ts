import { App } from 'aws-cdk-lib';
import { OptionsError } from './options.ts';
import { createStack } from './stack.ts';

const EXIT_USAGE = 2;

try {
  createStack(new App());
} catch (error) {
  if (!(error instanceof OptionsError)) throw error;
  process.stderr.write(`${error.message}\n`);
  process.exit(EXIT_USAGE);
}

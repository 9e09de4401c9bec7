import { execSync } from 'node:child_process';

/** Some tests run dist/cli.js. */
export function setup() {
  execSync('npm run --silent build', { stdio: 'inherit' });
}

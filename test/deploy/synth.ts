import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { App, type Stack } from 'aws-cdk-lib';
import { afterAll } from 'vitest';
import cdkJson from '../../cdk.json' with { type: 'json' };
import { createStack } from '../../infra/stack.ts';
import { Template } from './template.ts';

/** Outside the project, so that nothing in it can find node_modules. */
export const scratch = mkdtempSync(join(tmpdir(), 's3-cache-cdk-'));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

export function newApp(context: Record<string, unknown> = {}) {
  return new App({ outdir: mkdtempSync(join(scratch, 'out-')), context: { ...cdkJson.context, ...context } });
}

export function templateOf(app: App, stack: Stack) {
  const { templateFullPath, messages } = app.synth().getStackArtifact(stack.artifactId);
  const assets = JSON.parse(readFileSync(join(app.outdir, `${stack.artifactId}.assets.json`), 'utf8'));
  const template = new Template(JSON.parse(readFileSync(templateFullPath, 'utf8')), assets, app.outdir);
  const warnings = messages.filter(({ level }) => level !== 'info').map(({ entry }) => String(entry.data));
  return { app, template, file: templateFullPath, warnings };
}

/** What `cdk synth -c name=value` makes. */
export function synthesise(context: Record<string, unknown> = {}) {
  const app = newApp(context);
  return templateOf(app, createStack(app));
}

// The same test as in `npm test`, with more histories.
process.env.MODEL_RUNS ??= '300';
await import('../cache/model.test.ts');

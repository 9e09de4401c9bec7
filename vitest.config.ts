import { defineConfig } from 'vitest/config';

// Files named *.check.ts need more than Node, or take long. TEST_CHECKS=1 chooses them, and TEST_CHECKS=too adds them.
const { TEST_CHECKS } = process.env;
const kinds = TEST_CHECKS === 'too' ? '{test,check}' : TEST_CHECKS ? 'check' : 'test';

export default defineConfig({
  test: {
    include: [`test/**/*.${kinds}.ts`],
    globalSetup: ['test/rig/build.ts'],
    setupFiles: ['test/rig/restore.ts'],
    testTimeout: 30_000,
    hookTimeout: 60_000,
    // A process runs one file after another, since loading and compiling the code costs more than most files' tests.
    isolate: kinds === 'check',
    // Quick tests wait for sockets and leases more than for the processor.
    maxWorkers: kinds === 'test' ? 5 : 3,
    // A small heap that relays many buffers would be collected all the time, on threads that other workers need.
    execArgv: ['--min-semi-space-size=16', '--initial-old-space-size=512', '--single-threaded-gc'],
    env: { AWS_EC2_METADATA_DISABLED: 'true', AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true' },
  },
});

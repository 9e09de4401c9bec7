import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    // Files named *.check.ts need more than Node, or more than a minute. Each has an npm script of its own.
    include: [process.env.TEST_CHECKS ? 'test/**/*.check.ts' : 'test/**/*.test.ts'],
    globalSetup: ['test/rig/build.ts'],
    testTimeout: 30_000,
    hookTimeout: 60_000,
    // Most tests wait for sockets and leases, not for the processor.
    maxWorkers: 3,
    env: { AWS_EC2_METADATA_DISABLED: 'true', AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true' },
  },
});

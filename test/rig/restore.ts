import { afterAll, vi } from 'vitest';
import { recycling } from '../../lib/memory/recycling.ts';

recycling.poisons = true;

// The next file may run in this process.
afterAll(() => void vi.useRealTimers().restoreAllMocks().unstubAllEnvs().unstubAllGlobals());

import { describe } from 'vitest';
import { compareWithTheStore, SETUPS } from './differential.ts';

describe.each(SETUPS.slice(0, 1))('through $entry', compareWithTheStore);

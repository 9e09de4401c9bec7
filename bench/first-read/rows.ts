// The kinds of client, and what each may cost as a multiple of going direct.
import { KiB, MiB } from '../../lib/memory/bytes.ts';
import {
  afterListing,
  batchDeletes,
  type Client,
  inParts,
  inPursuit,
  inRanges,
  puts,
  randomTenth,
  scattered,
  whole,
} from './clients.ts';
import { FOLDERS, keyOf, TPCH_FOLDER } from './objects.ts';
import { tool } from './tools.ts';

export interface Row {
  client: Client;
  /** A row without one runs only when it is asked for. */
  target?: { time: number; bytes?: number; lambdaToo?: true };
  /** A tool of test/rig/install. */
  needs?: 'readers' | 'tpch' | 'awscli';
  onlyWrites?: true;
}

const { large, medium, modest, few, many } = FOLDERS;
const ONE_COLUMN = ['l_discount'];
const TWO_COLUMNS = ['l_quantity', 'l_tax'];

const COLUMNS = { target: { time: 1.1, bytes: 3, lambdaToo: true }, needs: 'tpch' } as const;
const RANGES = { target: { time: 0.5, bytes: 1.1 } };
const TENTH = { target: { time: 1.15, bytes: 1.15 } };
const WRITES = { target: { time: 1.2, lambdaToo: true }, onlyWrites: true } as const;

export const ROWS: Record<string, Row> = {
  scattered: { client: scattered(4, 32 * KiB), target: { time: 1.15, bytes: 4, lambdaToo: true } },
  'duckdb-1': { client: tool('duckdb_columns', ONE_COLUMN), ...COLUMNS },
  'duckdb-2': { client: tool('duckdb_columns', TWO_COLUMNS), ...COLUMNS },
  'pyarrow-1': { client: tool('pyarrow_columns', ONE_COLUMN), ...COLUMNS },
  'pyarrow-2': { client: tool('pyarrow_columns', TWO_COLUMNS), ...COLUMNS },
  tpch: { client: tool('duckdb_tpch', [TPCH_FOLDER]), target: { time: 0.75, bytes: 2 }, needs: 'tpch' },
  'ranges-64k': { client: inRanges(modest, 64 * KiB), ...RANGES },
  'ranges-1m': { client: inRanges(medium, MiB), ...RANGES },
  get: { client: whole(large), target: { time: 0.55, bytes: 1.05 } },
  listing: { client: afterListing(few), target: { time: 0.4, bytes: 1.1 } },
  'tenth-shuffled': { client: afterListing(many, randomTenth), ...TENTH },
  'tenth-in-order': { client: afterListing(many, (keys) => randomTenth(keys).sort()), ...TENTH },
  put: { client: puts(), ...WRITES },
  'put-conditional': { client: puts({ 'if-none-match': '*' }), ...WRITES },
  delete: { client: batchDeletes(10), ...WRITES },

  s3fs: { client: tool('s3fs_file', [keyOf(large)]), needs: 'readers' },
  'smart-open': { client: tool('smart_open_file', [keyOf(large)]), needs: 'readers' },
  stream: { client: tool('pyarrow_stream', [keyOf(medium)]), needs: 'readers' },
  sync: { client: tool('aws_sync', [many.name], 'awscli'), needs: 'awscli' },
  polars: { client: tool('polars_columns', TWO_COLUMNS), needs: 'tpch' },
  'readers-parts': { client: inParts(large, MiB, 4) },
  'readers-same': { client: inPursuit(medium, MiB, 4, 200) },
  'gives-up': { client: inRanges(large, MiB, 24 * MiB) },
};

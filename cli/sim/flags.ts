import { type Command, InvalidArgumentError, Option } from 'commander';
import { GiB } from '../../lib/memory/bytes.ts';
import * as read from '../../lib/settings/values.ts';
import { like } from '../commands/like-setting.ts';
import type { SyntheticOptions } from './synthetic-run.ts';
import { type ColumnNames, ROLES } from './trace/columns.ts';
import { PATTERNS } from './workload.ts';

export interface SimFlags extends SyntheticOptions {
  progressInterval: number;
  trace?: string[];
  columns?: ColumnNames;
  sweep?: true | number[];
  svg: string;
  json?: true;
}

type Parse<T> = (text: string) => T;
type Flag = [flags: string, description: string, parse: Parse<unknown>, byDefault: number | string];

function decimal(max: number): Parse<number> {
  return (text) => {
    if (/^\s*(\d+\.?\d*|\.\d+)\s*$/.test(text) && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a number from 0 to ${max}.`);
  };
}

const whole = (min: number, max?: number): Parse<number> => like(read.wholeNumber(min, max));
const bytes = (min: number, max?: number): Parse<number> => like(read.bytes(min, max));

function sizeList(text: string): number[] {
  if (/(^|,)\s*0\d/.test(text)) throw new InvalidArgumentError('Commas go between sizes, as in 64MiB,256MiB,1GiB.');
  return [...new Set(text.split(',').map(bytes(1)))].sort((a, b) => a - b);
}

function columnNames(text: string, earlier: ColumnNames = {}): ColumnNames {
  const pairs = text.split(',').map((pair) => {
    const [, role = '', name] = /^\s*(\w+)\s*=(.*\S.*)$/.exec(pair) ?? [];
    if (ROLES.some((known) => known === role.toLowerCase())) return [role.toLowerCase(), name];
    throw new InvalidArgumentError(`It must be like key=file,size=length. You can name: ${ROLES.join(', ')}.`);
  });
  return { ...earlier, ...Object.fromEntries(pairs) };
}

const WORKLOAD: Flag[] = [
  ['--num-requests <n>', 'reads to make', whole(1), 100_000],
  ['--num-objects <n>', 'objects to choose from', whole(1, 100_000_000), 10_000],
  ['--min-object-size <bytes>', 'smallest object', bytes(0, 5 * GiB), 1024],
  ['--max-object-size <bytes>', 'largest object', bytes(0, 5 * GiB), 65_536],
  [`--pattern <${PATTERNS.join('|')}>`, 'how objects are chosen', like(read.oneOf(PATTERNS)), 'zipf'],
  ['--zipf-exponent <x>', 'how much the popular objects dominate', decimal(100), 1],
  ['--one-hit-wonder-ratio <0..1>', 'reads of objects that are never read again', decimal(1), 0],
  ['--concurrency <n>', 'reads in flight', whole(1, 10_000), 16],
  ['--latency-ms <ms>', "S3's time to first byte; 0 for none", decimal(3_600_000), 5],
  ['--throughput-bytes-per-sec <bytes>', 'speed of each S3 response; 0 for no limit', bytes(0), 100_000_000],
  ['--seed <n>', 'the same seed gives the same run', whole(0), 42],
];

const CACHE: Flag[] = [
  ['--cache-max-size <bytes>', 'memory, such as 512MiB', bytes(1), 10_000_000],
  ['--cache-max-entries <n>', 'objects; for a trace, no limit unless given', whole(1), 1000],
  ['--cache-ttl-secs <seconds>', 'lifetime; for a trace, no limit unless given', like(read.seconds(0.001)), 300],
  ['--max-cacheable-size <bytes>', 'largest object kept; for a trace, no limit unless given', bytes(0), 1_000_000],
  ['--cache-shards <n>', 'shards of the index', whole(1, 1024), 4],
];

/** Flags that describe a made-up workload, and so contradict a trace. The seed and the concurrency are just unused. */
const NOT_WITH_TRACE = [
  'numRequests',
  'numObjects',
  'minObjectSize',
  'maxObjectSize',
  'pattern',
  'zipfExponent',
  'oneHitWonderRatio',
  'cache',
];

export function addSimFlags(command: Command): Command {
  const add = ([flags, description, parse, byDefault]: Flag): Command =>
    command.addOption(new Option(flags, description).argParser(parse).default(byDefault));
  command.optionsGroup('A synthetic workload:');
  WORKLOAD.forEach(add);
  command.optionsGroup('The cache:');
  CACHE.forEach(add);
  command.option('--no-cache', 'send every read to S3').optionsGroup('Your own traffic:');
  const trace =
    'replay logs of S3 or CloudFront, CloudTrail events or a key,size CSV: files (plain or gzip), folders, or - for stdin';
  command.addOption(new Option('--trace <paths...>', trace).conflicts(NOT_WITH_TRACE));
  command.option('--columns <names>', "the CSV's own names for its columns, as in key=file,size=length", columnNames);
  const sweep = 'compare cache sizes beside LRU: powers of two, or a list such as 64MiB,1GiB';
  command.addOption(new Option('--sweep [sizes]', sweep).argParser(sizeList).conflicts('cache'));
  command.addOption(
    new Option('--svg <file>', 'where the sweep is drawn').default('s3-cache-sweep.svg').implies({ sweep: true }),
  );
  command.optionsGroup('Output:');
  add(['--progress-interval <n>', 'reads between progress lines on stderr; 0 for none', whole(0), 10_000]);
  return command.option('--json', 'print one JSON object');
}

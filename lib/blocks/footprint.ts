import { ENTRY_OVERHEAD_BYTES } from '../cache/index.ts';
import type { Headers } from '../http/message.ts';
import type { Bytes } from '../memory/bytes.ts';
import type { Footprint } from '../memory/plan.ts';

// What V8 spends on the objects around the text and the bytes. bench/memory.ts checks these against real memory use.
const HEAD_OVERHEAD_BYTES = 500;
const HEADER_OVERHEAD_BYTES = 32;
const BUFFER_OVERHEAD_BYTES = 300;
/** Includes the block's share of the records that list an object's blocks. */
const BLOCK_OVERHEAD_BYTES = 700;

export function blockFootprint(key: string, data: Bytes): Footprint {
  return {
    heap: ENTRY_OVERHEAD_BYTES + key.length + BLOCK_OVERHEAD_BYTES + BUFFER_OVERHEAD_BYTES,
    buffers: data.length,
  };
}

export function headFootprint(key: string, headerSets: readonly Headers[], body: Buffer | undefined): Footprint {
  let heap = ENTRY_OVERHEAD_BYTES + key.length + HEAD_OVERHEAD_BYTES + (body ? BUFFER_OVERHEAD_BYTES : 0);
  for (const headers of headerSets) {
    for (const name in headers) heap += HEADER_OVERHEAD_BYTES + name.length + (headers[name] as string).length;
  }
  return { heap, buffers: body?.buffer.byteLength ?? 0 };
}

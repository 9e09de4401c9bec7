import { StringDecoder } from 'node:string_decoder';
import { KiB } from '../memory/bytes.ts';
import { decodeEntities } from './xml.ts';

export interface ListedObject {
  key: string;
  size: number;
}

const END = '</Contents>';
/** More than one entry with the longest key takes. */
const MAX_ENTRY_LENGTH = 16 * KiB;
const ARCHIVED = /<StorageClass>(GLACIER|DEEP_ARCHIVE)</;

/** Picks the objects that can be read out of a listing, as it passes. What it cannot make out, it leaves out. */
export class ListedObjects {
  readonly objects: ListedObject[] = [];
  private rest = '';
  private readonly decoder = new StringDecoder();

  constructor(private readonly isUrlEncoded: boolean) {}

  add(chunk: Buffer): void {
    const entries = (this.rest + this.decoder.write(chunk)).split(END);
    this.rest = (entries.pop() as string).slice(-MAX_ENTRY_LENGTH);
    for (const entry of entries) {
      const [key, size] = [this.decode(/<Key>([^<]+)</.exec(entry)?.[1]), /<Size>(\d{1,15})</.exec(entry)?.[1]];
      // A copy of the key, since a slice would keep the whole listing alive.
      if (key && size && !ARCHIVED.test(entry))
        this.objects.push({ key: Buffer.from(key).toString(), size: Number(size) });
    }
  }

  private decode(text = ''): string | undefined {
    try {
      const key = decodeEntities(text);
      return key && this.isUrlEncoded ? decodeURIComponent(key.replaceAll('+', ' ')) : key;
    } catch {
      return undefined;
    }
  }
}

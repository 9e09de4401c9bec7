import { type FileHandle, open, readdir, rm, stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { takeBuffer } from '../../../lib/memory/recycling.ts';

export interface DiskFile {
  /** Shorter than `length` where the file ends. The bytes are put at the start of `into`, if that is given. */
  read(position: number, length: number, into?: Buffer): Promise<Buffer>;
  write(position: number, parts: Buffer[]): Promise<void>;
  close(): Promise<void>;
}

/** The files of one process. A file's `stem` is the part of its name that tells it from the others. */
export interface Folder {
  list(): Promise<{ stem: string; size: number }[]>;
  open(stem: string, which: 'existing' | 'new'): Promise<DiskFile>;
  remove(stem: string): Promise<void>;
  close(): Promise<void>;
  /** Absent for files that nobody else can touch. */
  volume?: Volume;
}

/** The file system under a folder. */
export interface Volume {
  /** This process's share of the free space. Undefined if the file system does not say. */
  freeBytes(): Promise<number | undefined>;
  has(stem: string): Promise<boolean>;
  /** Makes and locks the folder again if its lock has gone, and resolves to whether it had. Workers have no lock. */
  relock?(): Promise<boolean>;
}

/** The first number is the format. A file with any other name, such as that of a later format, is never touched. */
const NAME = /^s3-cache-[12]-(\d{1,2})-(\d{10}-(?:[0-9a-f]{8}|[0-9a-f]{48}))\.segment$/;

/** The formats have salts of different lengths. */
export function formatNumberOf(stem: string): number {
  return /-.{8}$/.test(stem) ? 1 : 2;
}

export function fileNameOf(part: number, stem: string): string {
  return `s3-cache-${formatNumberOf(stem)}-${part}-${stem}.segment`;
}

export async function segmentsIn(directory: string): Promise<{ path: string; part: number; stem: string }[]> {
  return (await readdir(directory, { withFileTypes: true })).flatMap((entry) => {
    const [, part, stem] = (entry.isFile() && NAME.exec(entry.name)) || [];
    const isOurs = stem && entry.name === fileNameOf(Number(part), stem);
    return isOurs ? [{ path: join(directory, entry.name), part: Number(part), stem }] : [];
  });
}

/** Workers share a directory, and each has one part of it. */
export function folderOf(directory: string, part: number, parts = 1): Folder & { volume: Volume } {
  const pathOf = (stem: string): string => join(directory, fileNameOf(part, stem));
  return {
    async list(): Promise<{ stem: string; size: number }[]> {
      const found = [];
      for (const segment of await segmentsIn(directory))
        if (segment.part === part) found.push({ stem: segment.stem, size: (await stat(segment.path)).size });
      return found;
    },
    open: async (stem, which): Promise<DiskFile> =>
      toDiskFile(await open(pathOf(stem), which === 'new' ? 'wx+' : 'r+', 0o600)),
    remove: (stem): Promise<void> => rm(pathOf(stem), { force: true }),
    async close(): Promise<void> {},
    volume: {
      async freeBytes(): Promise<number | undefined> {
        const space = await statfs(directory).catch(() => undefined);
        return space?.blocks ? (space.bavail * space.bsize) / parts : undefined;
      },
      has: (stem): Promise<boolean> => exists(pathOf(stem)),
    },
  };
}

/** A path that cannot be looked at counts as there. */
export function exists(path: string): Promise<boolean> {
  return stat(path).then(
    () => true,
    ({ code }: NodeJS.ErrnoException) => code !== 'ENOENT',
  );
}

function toDiskFile(handle: FileHandle): DiskFile {
  return {
    async read(position, length, into = takeBuffer(length)): Promise<Buffer> {
      const { bytesRead } = await handle.read(into, 0, length, position);
      return bytesRead === into.length ? into : into.subarray(0, bytesRead);
    },
    async write(position, parts): Promise<void> {
      const { bytesWritten } = await handle.writev(parts, position);
      if (parts.reduce((left, part) => left - part.length, bytesWritten) < 0) throw new Error('The disk is full');
    },
    close: (): Promise<void> => handle.close(),
  };
}

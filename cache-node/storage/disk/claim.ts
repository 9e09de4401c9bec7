// Node cannot lock a file, so the lock is a Unix socket. It accepts connections for exactly as long as its process
// lives, even from another container.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmod, mkdir, open, readdir, rm } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { SettingsError } from '../../../lib/settings/settings.ts';
import { exists, type Folder, folderOf, type Volume } from './folder.ts';
import { setAsideFor } from './regroup.ts';

const LOCK = /^s3-cache-[0-9a-f]{8}\.lock$/;

interface Lock {
  path: string;
  close(): Promise<void>;
}

export interface Claim extends Required<Pick<Volume, 'relock'>> {
  close(): Promise<void>;
}

/** The folder of a process that has the directory to itself. Undefined if there is no disk. */
export async function claimFolder(directory: string | undefined): Promise<Folder | undefined> {
  if (directory === undefined) return undefined;
  const [folder, { close, relock }] = [folderOf(directory, 0), await claimDirectory(directory, 1)];
  return { ...folder, close, volume: { ...folder.volume, relock } };
}

/** Locks the directory until `close`. Each worker uses one part of it. With several, a `Regrouping` has to follow. */
export async function claimDirectory(directory: string, parts: number): Promise<Claim> {
  let held = await lock(directory, () => setAsideFor(parts, directory));
  let isClosed = false;
  return {
    async relock(): Promise<boolean> {
      if ((await exists(held.path)) || isClosed) return false;
      const lost = held;
      held = await lock(directory);
      await (isClosed ? held : lost).close();
      return true;
    },
    close(): Promise<void> {
      isClosed = true;
      return held.close();
    },
  };
}

async function lock(directory: string, prepare?: () => Promise<void>): Promise<Lock> {
  let close = async (): Promise<void> => {};
  try {
    await mkdir(directory, { recursive: true, mode: 0o700 });
    const handle = await open(directory, 'r');
    const server = createServer((socket) => socket.destroy()).unref();
    close = (): Promise<void> => new Promise((resolve) => server.close(resolve)).then(() => handle.close());
    // The path of a socket may have only about 100 bytes.
    const shortPath = process.platform === 'linux' ? `/proc/self/fd/${handle.fd}` : directory;
    const own = `s3-cache-${randomBytes(4).toString('hex')}.lock`;
    await once(server.listen({ path: join(shortPath, own), exclusive: true }), 'listening');
    await chmod(join(directory, own), 0o600);

    // Each server listens before it looks for other locks, so two that start together cannot both go on.
    for (const entry of await readdir(directory, { withFileTypes: true })) {
      if (!entry.isSocket() || !LOCK.test(entry.name) || entry.name === own) continue;
      if (await isHeld(join(shortPath, entry.name)))
        throw new SettingsError(['CACHE_DISK_DIR is in use by another running server. Give each a folder of its own']);
      await rm(join(directory, entry.name), { force: true });
    }
    await prepare?.();
    return { path: join(directory, own), close };
  } catch (error) {
    await close();
    if (error instanceof SettingsError) throw error;
    const { code } = error as NodeJS.ErrnoException;
    throw new SettingsError([`CACHE_DISK_DIR must be a folder on a local disk that this user can write to (${code})`]);
  }
}

function isHeld(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on('error', ({ code }: NodeJS.ErrnoException) => resolve(code !== 'ECONNREFUSED' && code !== 'ENOENT'));
  });
}

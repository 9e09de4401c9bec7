import { randomBytes } from 'node:crypto';
import type { ObjectAddress } from '../../../lib/s3/target.ts';
import { type Answer, Refused, Unanswered } from '../client.ts';
import type { PutOptions, SdkClient, Version } from '../sdk-client.ts';

/** A folder with a random name, in which everything is ours. All writes go through it, so that all can be undone. */
export class Scratch {
  readonly folder: ObjectAddress;
  /** By key, the versions that may exist. Undefined stands for an object whose version we were not told. */
  private readonly written = new Map<string, Set<string | undefined>>();

  constructor(
    private readonly cache: SdkClient,
    { bucket, key }: ObjectAddress,
    private readonly signal: AbortSignal,
  ) {
    const parent = key === '' || key.endsWith('/') ? key : `${key}/`;
    this.folder = { bucket, key: `${parent}s3-cache-doctor-${randomBytes(8).toString('hex')}/` };
  }

  object(name: string): ObjectAddress {
    return { bucket: this.folder.bucket, key: this.folder.key + name };
  }

  async put(name: string, body: Buffer, options: PutOptions = {}, via = this.cache): Promise<ObjectAddress> {
    await this.write(name, (object) => via.put(object, body, options));
    return this.object(name);
  }

  delete(name: string): Promise<Answer> {
    return this.write(name, (object) => this.cache.delete(object));
  }

  /** Removes every version of every object, through the store as well if need be. Returns the keys that may be left. */
  async cleanUp(store: SdkClient | undefined): Promise<string[]> {
    for (const client of store ? [this.cache, store] : [this.cache]) {
      if (this.written.size === 0) break;
      await this.removeWritten(client);
      // A write whose answer was lost, or a key that changed on its way, shows only in a listing.
      if (await this.relist(client)) {
        await this.removeWritten(client);
        if (this.written.size > 0) await this.relist(client);
      }
    }
    return [...this.written.keys()];
  }

  private async write(name: string, send: (object: ObjectAddress) => Promise<Answer>): Promise<Answer> {
    this.signal.throwIfAborted();
    const object = this.object(name);
    try {
      const answer = await send(object);
      this.note(object.key, answer.headers['x-amz-version-id']);
      return answer;
    } catch (error) {
      const neverRan = error instanceof Unanswered ? !error.mayHaveRun : error instanceof Refused && error.status < 500;
      if (!neverRan) this.note(object.key, undefined);
      throw error;
    }
  }

  private note(key: string, versionId: string | undefined): void {
    this.written.set(key, (this.written.get(key) ?? new Set<string | undefined>()).add(versionId));
  }

  private async removeWritten(client: SdkClient): Promise<void> {
    const removals = [...this.written].map(async ([key, versions]) => {
      // The loop also visits what is added to the set meanwhile.
      for (const versionId of versions) {
        const { headers } = await client.delete({ ...this.folder, key, versionId });
        versions.delete(versionId);
        const marker = versionId ? undefined : headers['x-amz-version-id'];
        if (marker) versions.add(marker);
      }
      this.written.delete(key);
    });
    await Promise.allSettled(removals);
  }

  /** Replaces what we believe to exist by what the store lists, and says whether it could. */
  private async relist(client: SdkClient): Promise<boolean> {
    const found = await client
      .listVersions(this.folder)
      .catch(() => this.listCurrent(client))
      .catch(() => undefined);
    if (!found) return false;
    this.written.clear();
    // Whatever a listing says, nothing outside the folder is touched.
    for (const { key, versionId } of found) if (key.startsWith(this.folder.key)) this.note(key, versionId);
    return true;
  }

  /** For a store or a key that cannot list versions. Those that we know of and could not remove still count. */
  private async listCurrent(client: SdkClient): Promise<Version[]> {
    const found: Version[] = [...this.written].flatMap(([key, versions]) =>
      [...versions].filter(Boolean).map((versionId) => ({ ...this.folder, key, versionId })),
    );
    for await (const object of client.listObjects(this.folder)) found.push(object);
    return found;
  }
}

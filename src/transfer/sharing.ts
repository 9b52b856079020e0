/** `share` and `unshare`. */
import { ROOT_INO } from '../../mount/filesystem.js';
import type { StoreSpec } from '../../stores/store.js';
import { formatCapability } from '../codec/capability.js';
import { ScarfsError } from '../errors.js';
import type { Files } from '../files/files.js';
import { epochOf, inEpoch, SNAPSHOTS_INO } from '../files/nodes.js';
import { pathText, resolvePath } from '../files/paths.js';
import type { Snapshots } from '../files/snapshots.js';
import type { Job } from '../job.js';
import { LIVE } from '../keylist/versions.js';
import { quorumOf } from '../pool/coding.js';
import type { Replica } from '../replica/replica.js';
import type { SyncReport } from '../reports.js';
import type { Shares } from '../shares/shares.js';
import type { Context } from '../stripes/context.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { isArchivable, writeArchive } from './archive.js';
import { requireStillThere } from './copying.js';
import { type Item, joinPath, LostData, lastName, Tally } from './items.js';
import { publicAddress } from './public-address.js';
import { measure, readVolumeTree } from './volume-source.js';

export interface ShareInfo {
  id: string;
  path: string;
  createdMs: number;
  /** Of its archive. */
  sizeBytes: number;
}

export interface SharedTree extends ShareInfo {
  capability: string;
  warnings: string[];
}

export interface SharingParts {
  readonly replica: Pick<Replica, 'commitAndCollect'>;
  readonly scatter: Pick<Scatter, 'tooFew'>;
  readonly shares: Pick<Shares, 'add' | 'remove'>;
  /** Asks every store how it is. */
  refresh(): Promise<void>;
  sync(job: Job): Promise<SyncReport>;
}

export class Sharing {
  constructor(
    private readonly context: Context,
    private readonly parts: SharingParts,
    private readonly files: Files,
    private readonly snapshots: Snapshots,
  ) {}

  list(): ShareInfo[] {
    return this.files.nodes.keyList.shares
      .all()
      .map(([id, { path, createdMs, sizeBytes }]) => ({ id, path, createdMs, sizeBytes }))
      .sort((a, b) => a.createdMs - b.createdMs);
  }

  /** Returns once the share can be fetched. If it throws there is no share. */
  async share(path: Buffer, withCredentials: boolean, job: Job): Promise<SharedTree> {
    const { context, parts } = this;
    const { fileSystem } = this.files;
    const { keyList, coding } = context;
    await parts.refresh();
    context.requireWriter();
    if (!context.poolTakesWrites) throw parts.scatter.tooFew(quorumOf(coding));
    const top = resolvePath(fileSystem, path);
    if (!isArchivable(top)) throw new ScarfsError('usage', 'A device or a socket cannot be shared.');
    if (top.ino === SNAPSHOTS_INO) throw new ScarfsError('usage', 'Name one snapshot, as .snapshots/NAME.');
    const tally = new Tally('Sharing', job);
    const store = (ino: number): Promise<string> =>
      parts.shares.add(pathText(path), writeArchive(this.itemsOf(ino, path, tally)));
    const id = await (epochOf(top.ino) === LIVE
      ? this.snapshots.whileFrozen((epoch) => store(inEpoch(top.ino, epoch)))
      : store(top.ino));
    try {
      await parts.replica.commitAndCollect();
      const { edition, pinnedOn } = keyList.shares.get(id) ?? { edition: 0, pinnedOn: [] };
      if (edition === 0 || pinnedOn.length < quorumOf(coding)) throw parts.scatter.tooFew(quorumOf(coding));
      job.signal?.throwIfAborted();
    } catch (error) {
      if (keyList.shares.get(id)) parts.shares.remove(id);
      throw error;
    }
    const shared = this.show(id, withCredentials);
    return { ...shared, warnings: [...tally.finish().warnings, ...shared.warnings] };
  }

  /** The capability names the stores where they are now. */
  show(id: string, withCredentials: boolean): SharedTree {
    const { keyList, pool } = this.context;
    const info = this.find(id);
    const stores = [...pool.stores.values()].flatMap(({ entry: { address, credentials } }): StoreSpec[] => {
      const open = publicAddress(address);
      if (withCredentials) return [{ address: open ?? address, credentials }];
      return open === null ? [] : [{ address: open }];
    });
    const unnamed = pool.stores.size - stores.length;
    const warning =
      `The capability leaves out ${unnamed} of the stores, whose addresses are invitations. ` +
      'Its holder needs addresses for "fetch --store", unless you pass --with-credentials.';
    const { key, digest } = keyList.shares.require(id);
    const capability = formatCapability({
      key: Buffer.from(key, 'hex'),
      stores,
      digest: digest === undefined ? undefined : Buffer.from(digest, 'base64'),
    });
    return { ...info, capability, warnings: unnamed > 0 ? [warning] : [] };
  }

  /** Its units are gone from the stores that answer, unless the report says that something waits. */
  async unshare(id: string, job: Job): Promise<{ share: ShareInfo; sync: SyncReport }> {
    const { context, parts } = this;
    context.requireWriter();
    const share = this.find(id);
    parts.shares.remove(id);
    return { share, sync: await parts.sync(job) };
  }

  private find(id: string): ShareInfo {
    const info = this.list().find((one) => one.id === id);
    if (info) return info;
    throw new ScarfsError('failed', `This volume has no share ${id}. See \`scarfs share --list\`.`);
  }

  private async *itemsOf(ino: number, path: Buffer, tally: Tally): AsyncGenerator<Item> {
    const top = this.files.nodes.get(ino);
    tally.totalBytes = await measure(this.files, top);
    // The name of a snapshot is not part of what is shared.
    const name = ino === inEpoch(ROOT_INO, epochOf(ino)) ? Buffer.alloc(0) : lastName(path);
    for await (const item of readVolumeTree(this.files, top, name)) {
      const fullPath = item.depth === 0 ? path : joinPath(path, item.path);
      async function* content(): ReturnType<Item['content']> {
        try {
          for await (const chunk of item.content()) {
            tally.advance(chunk.bytes.length);
            yield chunk;
          }
        } catch (error) {
          if (!(error instanceof LostData)) throw error;
          throw new ScarfsError(
            'unreadable',
            `${pathText(fullPath)} cannot be read, so nothing was shared. Bring its stores back, or share the rest.`,
          );
        }
      }
      tally.advance(0);
      if (isArchivable(item)) yield { ...item, content };
      else tally.warn('Devices and sockets are not shared', fullPath);
    }
    requireStillThere(this.files, ino);
  }
}

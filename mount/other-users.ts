import { readdir, readFile, readlink } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MountError } from './driver.js';
import { listMounts, type MountEntry, parseMounts } from './mount-table.js';

/** The kernel tells us of a close after the caller has gone on. */
const CLOSE_WAIT_MS = 250;
const CLOSE_POLL_MS = 10;
const OVERLAY_LAYERS = /(?:^|,)(?:lowerdir\+?|upperdir|datadir\+)=([^,]*)/g;

/** A mount table, and the processes that see it. */
interface Namespace {
  mounts: MountEntry[];
  pids: string[];
}

/**
 * Who has a drive other than through its mount point. The kernel would let that be unmounted, and the end of the
 * daemon would then cut them off. A copy of the mount, as each new mount namespace gets, counts only while it is used.
 */
export class OtherUsers {
  private readonly place: string;

  constructor(
    private readonly ours: MountEntry,
    private readonly hasOpenFiles: () => boolean,
  ) {
    this.place = placeOf(ours, listMounts());
  }

  /** Throws a `MountError` if there are any. Else says whether there are idle copies. */
  async requireNone(): Promise<{ hasCopies: boolean }> {
    for (let waitedMs = 0; this.hasOpenFiles(); waitedMs += CLOSE_POLL_MS) {
      if (waitedMs >= CLOSE_WAIT_MS) throw this.busy('close the files and leave the folders in it');
      await sleep(CLOSE_POLL_MS);
    }
    if (process.platform !== 'linux') return { hasCopies: false };
    let hasCopies = false;
    for (const [index, { mounts, pids }] of (await listNamespaces()).entries()) {
      for (const entry of mounts) {
        // The kernel itself refuses to unmount this one while it is used.
        if (entry.id === this.ours.id && entry.device === this.ours.device) continue;
        const isDrive = entry.device === this.ours.device && entry.type === this.ours.type;
        if (isDrive && entry.root === '/' && placeOf(entry, mounts) === this.place) {
          hasCopies = true;
          await this.requireIdle(entry, pids);
        } else if (isDrive || this.isLayerOf(entry)) {
          const where = index === 0 ? entry.mountPoint : `${entry.mountPoint} for process ${pids[0]}`;
          throw this.busy(`it is also mounted at ${where}. Unmount that`);
        }
      }
    }
    return { hasCopies };
  }

  private isLayerOf({ type, superOptions }: MountEntry): boolean {
    if (type !== 'overlay') return false;
    const layers = [...superOptions.matchAll(OVERLAY_LAYERS)].flatMap(([, paths = '']) => paths.split(':'));
    return layers.some((layer) => isWithin(layer, this.ours.mountPoint));
  }

  private async requireIdle(copy: MountEntry, pids: readonly string[]): Promise<void> {
    for (const pid of pids) {
      const descriptors = await readdir(`/proc/${pid}/fd`).catch(() => []);
      const links = ['cwd', 'root', ...descriptors.map((fd) => `fd/${fd}`)];
      const paths = await Promise.all(links.map((link) => readlink(`/proc/${pid}/${link}`).catch(() => '')));
      if (paths.some((path) => isWithin(path, copy.mountPoint))) {
        throw this.busy(`process ${pid} uses a copy of its mount at ${copy.mountPoint}. End that`);
      }
    }
  }

  private busy(wayOut: string): MountError {
    return new MountError(`${this.ours.mountPoint} is busy: ${wayOut}, then unmount again, or use --force`);
  }
}

function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(`${folder}/`);
}

/** The folder that a mount covers, named alike in every namespace. */
function placeOf({ parentId, mountPoint }: MountEntry, mounts: readonly MountEntry[]): string {
  const parent = mounts.find(({ id }) => id === parentId);
  return parent ? `${parent.device} ${join(parent.root, relative(parent.mountPoint, mountPoint))}` : mountPoint;
}

/** Ours first, and then those of the processes that we can see. */
async function listNamespaces(): Promise<Namespace[]> {
  const ours: Namespace = { mounts: listMounts(), pids: [] };
  const namespaces = new Map([[await readlink('/proc/self/ns/mnt').catch(() => 'ours'), ours]]);
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    const readTable = (): Promise<string> => readFile(`/proc/${pid}/mountinfo`, 'utf8').catch(() => '');
    // Another user's namespace does not show its name, but does show its table.
    const name = await readlink(`/proc/${pid}/ns/mnt`).catch(readTable);
    const namespace = namespaces.get(name) ?? { mounts: parseMounts(await readTable()), pids: [] };
    namespace.pids.push(pid);
    namespaces.set(name, namespace);
  }
  const ourIds = new Set(ours.mounts.map(({ id }) => id));
  return [ours, ...[...namespaces.values()].filter(({ mounts }) => !mounts.some(({ id }) => ourIds.has(id)))];
}

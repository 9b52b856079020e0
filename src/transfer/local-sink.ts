import { constants, rmSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { FsError, type Time } from '../../mount/filesystem.js';
import { ScarfsError } from '../errors.js';
import { ACCESS_ACL, DEFAULT_ACL } from '../files/acl.js';
import { isDirectory, isFile, isSymlink } from '../files/nodes.js';
import { pathText } from '../files/paths.js';
import { BatchedSink, type Written } from './batched-sink.js';
import { codeOf, endsInSlash, type Item, joinPath, reasonOf, type Sink, type Tally, writeTree } from './items.js';
import { PARTIAL_REMAINS, partialFor, removeAbandoned } from './partial-files.js';
import { isCopyOf, isMarkName, isOwnMark, lookAt, markIn, reopenFolder } from './resuming.js';
import { type System, WITHOUT_ADDON } from './system.js';

const SET_ID_BITS = 0o6000;
const NO_HARD_LINKS = ['EPERM', 'ENOTSUP', 'EMLINK', 'ENOSYS'];

const folderOf = (path: Buffer): Buffer => path.subarray(0, Math.max(1, path.lastIndexOf('/')));
const dateOf = ({ s, ns }: Time): Date | number => (s < 0 ? new Date(s * 1000 + ns / 1e6) : s + ns / 1e9);

const exists = async (path: Buffer): Promise<boolean> => (await lookAt(path)) !== null;

interface Target {
  readonly destination: Buffer;
  /** The first item's path in reports. */
  readonly top: Buffer;
  readonly system: System | null;
  /** Equal for two copies of the same thing. With it, a tree that was left unfinished is taken up again. */
  readonly origin?: string;
}

/**
 * Nothing leaves the destination, because every path is a directory that this sink or its earlier run has
 * made plus one valid name, and nothing that exists is followed or replaced. Directories are closed to other
 * users until they are done.
 */
class LocalSink implements Sink<Written> {
  /** The files that are being written, under names of their own. */
  readonly partials = new Set<Buffer>();
  /** Directories whose mode would bar the way to a file that is still to be linked. */
  private readonly postponed: Written[] = [];
  private mark: Buffer | null = null;
  private resumes = false;
  private isObstructed = false;
  private readonly system: System | null;

  constructor(
    private readonly target: Target,
    private readonly tally: Tally,
  ) {
    this.system = target.system;
  }

  async make(parent: Written | null, item: Item): Promise<Written> {
    parent?.names?.add(item.name.toString('latin1'));
    const path = parent ? joinPath(parent.path, item.name) : await this.makeTop(item);
    if (parent && !(await this.keeps(path, item))) await this.makeAt(path, item);
    return { path, mode: item.mode, ...(this.resumes && isDirectory(item) && { names: new Set<string>() }) };
  }

  async link(parent: Written, item: Item, original: Written): Promise<void> {
    const path = joinPath(parent.path, item.name);
    parent.names?.add(item.name.toString('latin1'));
    if (this.resumes && (await this.keepsLink(path, original))) return;
    // Other systems link to what a symlink points to.
    if (isSymlink(original) && process.platform !== 'linux') return this.makeAt(path, item);
    try {
      await fs.link(original.path, path);
    } catch (error) {
      if (!NO_HARD_LINKS.includes(codeOf(error) ?? '') || !isFile(original)) throw error;
      await this.writeFile(path, { ...item, mode: original.mode }, (partial) =>
        fs.copyFile(original.path, partial, constants.COPYFILE_EXCL),
      );
      this.tally.warn('A hard link became a copy', path);
    }
  }

  async finish({ path, names }: Written, item: Item): Promise<void> {
    if (names) await this.nameStrays(path, names);
    const isTop = item.depth === 0;
    if (isTop && this.isObstructed) return;
    if (isTop && this.mark) await fs.rm(this.mark, { force: true });
    for (const one of isTop ? this.postponed : [])
      await fs
        .chmod(one.path, one.mode)
        .catch((error) => this.tally.warn(`The mode was not kept (${reasonOf(error)})`, one.path));
    const barsTheWay = !isTop && !(item.mode & constants.S_IXUSR);
    await this.setAttributes(path, barsTheWay ? { ...item, mode: item.mode | constants.S_IXUSR } : item);
    if (barsTheWay) this.postponed.push({ path, mode: item.mode & 0o7777 });
  }

  /** They stay: what the earlier run copied cannot be told from what the user has put there since. */
  private async nameStrays(folder: Buffer, names: ReadonlySet<string>): Promise<void> {
    for (const name of await fs.readdir(folder, 'buffer')) {
      const path = joinPath(folder, name);
      if (names.has(name.toString('latin1')) || this.mark?.equals(path)) continue;
      this.tally.warnOfEach('This is in the copy but not in its source, and was left in place', path);
    }
  }

  /** True if the earlier run has made this already. */
  private async keeps(path: Buffer, item: Item): Promise<boolean> {
    const found = this.resumes ? await lookAt(path) : null;
    if (!found) return false;
    if (!(await isCopyOf(path, found, item, () => this.tally.advance(0)))) throw this.obstruction();
    if (isDirectory(item)) {
      await reopenFolder(path);
      await this.dropAcls(path, item);
    } else await this.setAttributes(path, item);
    if (isFile(item)) this.tally.advance(Math.min(item.sizeBytes, Number(found.blocks) * 512));
    return true;
  }

  private async keepsLink(path: Buffer, original: Written): Promise<boolean> {
    const [found, first] = await Promise.all([lookAt(path), lookAt(original.path)]);
    if (!found) return false;
    // Where there are no hard links, it has become a copy.
    const isSame = found.ino === first?.ino || (found.size === first?.size && found.mtimeNs === first.mtimeNs);
    if (!isSame) throw this.obstruction();
    return true;
  }

  /** The copy stays unfinished, so that it can be taken up once the way is clear. */
  private obstruction(): FsError {
    this.isObstructed = true;
    return new FsError('EEXIST', 'it differs from what is there. Move that away, and run the command again');
  }

  /** An exact copy must not inherit the ACL of the folder that it is in. There is none if this fails. */
  private async dropAcls(path: Buffer, item: Item): Promise<void> {
    for (const name of item.owner && isDirectory(item) ? [ACCESS_ACL, DEFAULT_ACL] : [])
      await this.system?.removeXattr(path, name).catch(() => undefined);
  }

  /** In this order: a new owner drops capabilities and setuid, and an attribute needs the right to write. */
  private async setAttributes(path: Buffer, item: Item, shownPath = path): Promise<void> {
    const { system } = this;
    const attempt = (what: string, call: Promise<void>): Promise<boolean> =>
      call.then(
        () => true,
        (error: unknown) => {
          this.tally.warn(`${what} not kept (${reasonOf(error)})`, shownPath);
          return false;
        },
      );
    const owned = item.owner && (await attempt('The owner was', fs.lchown(path, item.owner.uid, item.owner.gid)));
    const xattrs = item.xattrs.toSorted(([a], [b]) => Number(a.equals(ACCESS_ACL)) - Number(b.equals(ACCESS_ACL)));
    for (const [name, value] of xattrs)
      if (system) await attempt('An extended attribute or ACL was', system.setXattr(path, name, value));
    if (!isSymlink(item))
      await attempt(
        'The mode was',
        fs.chmod(path, item.mode & 0o7777 & ~(owned || isDirectory(item) ? 0 : SET_ID_BITS)),
      );
    const { atime, mtime } = item;
    await attempt('Times were', system?.setTimes(path, atime, mtime) ?? fs.lutimes(path, dateOf(atime), dateOf(mtime)));
  }

  private async makeTop(item: Item): Promise<Buffer> {
    const { destination: given, origin } = this.target;
    const asFolder = endsInSlash(given);
    const destination = asFolder ? folderOf(given) : given;
    const isFolder = (await fs.lstat(destination).catch(() => null))?.isDirectory() ?? false;
    const path = (isFolder || asFolder) && !isDirectory(item) ? joinPath(destination, item.name) : destination;
    for (const partial of isFile(item) ? await removeAbandoned(path) : []) this.tally.warn(PARTIAL_REMAINS, partial);
    const present = isFolder && isDirectory(item) ? await fs.readdir(path) : null;
    this.mark = origin !== undefined && isDirectory(item) ? markIn(path, origin) : null;
    this.resumes = present !== null && this.mark !== null && (await isOwnMark(this.mark));
    // A mount point of somebody else's, or a file system without modes, is still fit to write in.
    if (this.resumes || present?.length === 0) await reopenFolder(path);
    else if (await exists(path)) {
      const why = present?.some(isMarkName) ? 'holds an unfinished copy of something else' : 'exists already';
      const advice = isDirectory(item) ? 'Name a new or empty folder' : 'Name a new file';
      throw new ScarfsError('failed', `${pathText(path)} ${why}, and nothing is overwritten. ${advice}.`);
    } else {
      await fs.mkdir(folderOf(path), { recursive: true });
      await this.makeAt(path, item);
    }
    if (this.mark && !this.resumes) await fs.writeFile(this.mark, '', { flag: 'wx', mode: 0o600 });
    await this.dropAcls(path, item);
    return path;
  }

  private async makeAt(path: Buffer, item: Item): Promise<void> {
    if (isDirectory(item)) return void (await fs.mkdir(path, 0o700));
    if (isFile(item)) return this.writeFile(path, item, (partial) => this.fill(partial, item));
    if (isSymlink(item)) await fs.symlink(item.target, path);
    else if (this.system) await this.system.makeNode(path, (item.mode & constants.S_IFMT) | 0o600, item.rdev);
    else throw new FsError('ENOTSUP', 'a special file needs the attributes addon');
    await this.setAttributes(path, item);
  }

  private async writeFile(path: Buffer, item: Item, fill: (partial: Buffer) => Promise<void>): Promise<void> {
    const partial = partialFor(path);
    this.partials.add(partial);
    try {
      await fill(partial);
      await this.setAttributes(partial, item, path);
      if (await exists(path)) throw new FsError('EEXIST');
      await fs.rename(partial, path);
    } catch (error) {
      await fs.unlink(partial).catch(() => undefined);
      throw error;
    } finally {
      this.partials.delete(partial);
    }
  }

  private async fill(path: Buffer, item: Item): Promise<void> {
    const file = await fs.open(path, 'wx', 0o600);
    try {
      let end = 0;
      for await (const { offset, bytes } of item.content()) {
        for (let done = 0; done < bytes.length; )
          done += (await file.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
        if (bytes.length > 0) end = offset + bytes.length;
        this.tally.advance(bytes.length);
      }
      if (end < item.sizeBytes) await file.truncate(item.sizeBytes);
    } finally {
      await file.close();
    }
  }
}

/**
 * Makes `destination`, an absolute path, the first item. A directory may take the place of an empty one, and
 * anything else goes into a directory that is there or whose name ends in a slash. The names must be valid.
 */
export async function writeLocalTree(items: AsyncIterable<Item>, target: Target, tally: Tally): Promise<void> {
  const { destination, top, system } = target;
  const sink = new LocalSink(target, tally);
  if (!system) tally.warn(WITHOUT_ADDON, destination);
  // A second Ctrl-C ends the process without unwinding.
  const removePartial = (): void => {
    for (const partial of sink.partials) rmSync(partial, { force: true });
  };
  const batched = system && new BatchedSink(sink, system, top, tally);
  process.once('exit', removePartial);
  try {
    await writeTree(items, batched ?? sink, top, tally).finally(() => batched?.drain());
  } catch (error) {
    if (typeof codeOf(error) !== 'string') throw error;
    throw new ScarfsError('failed', `Cannot write ${pathText(destination)}: ${reasonOf(error)}.`);
  } finally {
    process.off('exit', removePartial);
  }
}

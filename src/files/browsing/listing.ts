import type { Job } from '../../job.js';
import type { Inode } from '../../keylist/inodes.js';
import type { NodeFacts, PathEntry } from '../../reports.js';
import type { Files } from '../files.js';
import { isDirectory, isSymlink, typeOf } from '../nodes.js';
import { namesIn, pathText, resolvePath, type VolumePath } from '../paths.js';
import { Breaks } from './breaks.js';

/** The cookie that follows `.` and `..`. */
const FIRST_COOKIE = 2;
const PAGE_ENTRIES = 1000;

export function factsOf(inode: Inode): NodeFacts {
  const { mode, uid, gid, sizeBytes, mtime } = inode;
  const facts = { type: typeOf(inode), sizeBytes, mode: mode & 0o7777, uid, gid };
  const mtimeMs = mtime.s * 1000 + Math.floor(mtime.ns / 1e6);
  return isSymlink(inode) ? { ...facts, mtimeMs, target: pathText(inode.body as Buffer) } : { ...facts, mtimeMs };
}

/** From the root, which is the empty text. */
export function textOfNames(names: readonly Buffer[]): string {
  return names.map((name) => `/${pathText(name)}`).join('');
}

async function childrenOf(files: Files, ino: number, breaks: Breaks): Promise<[name: Buffer, inode: Inode][]> {
  const children: [Buffer, Inode][] = [];
  for (let cookie = FIRST_COOKIE, more = true; more; ) {
    const limit = children.length + PAGE_ENTRIES;
    files.tree.readdir(ino, cookie, (name, child, next) => {
      cookie = next;
      return children.push([name, child as Inode]) < limit;
    });
    more = children.length === limit;
    if (more) await breaks.take();
  }
  return children.sort(([a], [b]) => Buffer.compare(a, b));
}

/** What a folder holds, by name; or a file itself. */
export async function* listPath(
  files: Files,
  path: VolumePath,
  recursive: boolean,
  job: Job,
): AsyncGenerator<PathEntry> {
  const breaks = new Breaks(files, job);
  async function* below(ino: number, folder: string): AsyncGenerator<PathEntry> {
    for (const [bytes, inode] of await childrenOf(files, ino, breaks)) {
      if (breaks.isDue) await breaks.take();
      const name = pathText(bytes);
      yield { name, path: `${folder}/${name}`, ...factsOf(inode) };
      if (recursive && isDirectory(inode)) yield* below(inode.ino, `${folder}/${name}`);
    }
  }
  const [top, names] = [files.nodes.get(resolvePath(files.fileSystem, path).ino), namesIn(path)];
  if (isDirectory(top)) yield* below(top.ino, textOfNames(names));
  else yield { name: pathText(names.at(-1) as Buffer), path: textOfNames(names), ...factsOf(top) };
}

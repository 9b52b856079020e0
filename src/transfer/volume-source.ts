import { type Attributes, FsError } from '../../mount/filesystem.js';
import type { Files } from '../files/files.js';
import { FileChanged, hasChanged, nodeAt, READ_ATTEMPTS } from '../files/following/versions.js';
import { isFile, isSymlink } from '../files/nodes.js';
import type { Visit } from '../files/paths.js';
import { walk } from '../files/paths.js';
import { xattrsOf } from '../files/xattrs.js';
import { BegunAnew, CHUNK_BYTES, type Chunk, codeOf, type Item, LinkIds, LostData, lastName } from './items.js';

const ITEMS_BETWEEN_PAUSES = 500;
const [HEAD_BYTES, AHEAD_BYTES, AHEAD_ITEMS] = [4 * CHUNK_BYTES, 16 * CHUNK_BYTES, 200];
const SLASH = 0x2f;
const NOTHING = Buffer.alloc(0);

/**
 * `fetchAhead` is called once this file has asked for its bytes, which on a slow line must not wait behind those of later
 * ones. `onChange` gives the error for a file that the writer has changed meanwhile.
 */
async function* contentOf(
  files: Files,
  file: Attributes,
  fetchAhead: () => void,
  spare: Buffer[],
  onChange: () => Error,
): AsyncGenerator<Chunk> {
  const [{ fileSystem }, { ino, sizeBytes, usedBytes }] = [files, file];
  if (hasChanged(files, file)) throw onChange();
  const buffer = spare.pop() ?? Buffer.allocUnsafeSlow(CHUNK_BYTES);
  const sparse = usedBytes < sizeBytes;
  fileSystem.open(ino, false);
  try {
    for (let offset = 0; offset < sizeBytes; ) {
      if (sparse) offset = fileSystem.seek(ino, offset, 'data');
      const end = Math.min(sizeBytes, sparse ? fileSystem.seek(ino, offset, 'hole') : sizeBytes);
      while (offset < end) {
        const reading = fileSystem.read(ino, offset, buffer.subarray(0, end - offset));
        fetchAhead();
        const count = typeof reading === 'number' ? reading : await reading;
        if (hasChanged(files, file)) throw new FileChanged();
        if (count === 0) throw new FsError('ESTALE', 'it shrank while it was read');
        yield { offset, bytes: buffer.subarray(0, count) };
        offset += count;
      }
    }
  } catch (error) {
    if (hasChanged(files, file)) throw onChange();
    if (codeOf(error) === 'EIO') throw new LostData((error as Error).message);
    // This is how `seek` says that only a hole is left.
    if (codeOf(error) !== 'ENXIO') throw error;
  } finally {
    fileSystem.release(ino);
  }
  // Not after a failure, when a read into it may still be under way.
  spare.push(buffer);
}

/** The bytes to be read at and below a node, counting a file once for each name. */
export async function measure(files: Files, top: Attributes): Promise<number> {
  let [totalBytes, seen] = [0, 0];
  for (const { attributes } of walk(files.fileSystem, top, NOTHING)) {
    if (isFile(attributes)) totalBytes += attributes.usedBytes;
    if (++seen % ITEMS_BETWEEN_PAUSES === 0) await files.world.pause();
  }
  return totalBytes;
}

/** Of a file that is large enough for stripes of its own. Packs, and the rest of a file, are fetched ahead as they are read. */
function headBytes({ storage }: Files, attributes: Attributes): number {
  const isLarge = isFile(attributes) && attributes.usedBytes >= storage.context.capacityBytes;
  return isLarge ? Math.min(attributes.sizeBytes, HEAD_BYTES) : 0;
}

/** Each visit comes with a call that starts to fetch the large files from it on. Nothing is fetched, or moves, unless that is called. */
function* lookingAhead(files: Files, visits: Iterable<Visit>): Generator<Visit & { fetchAhead(): void }> {
  const [queue, unfetched] = [[] as [Visit, headBytes: number][], new Set<Attributes>()];
  let aheadBytes = 0;
  const fetchAhead = (): void => {
    for (const attributes of unfetched) files.fetchAhead(attributes.ino, headBytes(files, attributes));
    unfetched.clear();
  };
  function* keepAtMost(count: number): Generator<Visit & { fetchAhead(): void }> {
    while (queue.length > count || aheadBytes > AHEAD_BYTES) {
      const [{ path, attributes }, bytes] = queue.shift() as [Visit, number];
      yield { path, attributes, fetchAhead };
      aheadBytes -= bytes;
      unfetched.delete(attributes);
    }
  }
  for (const visit of visits) {
    const bytes = headBytes(files, visit.attributes);
    queue.push([visit, bytes]);
    aheadBytes += bytes;
    if (bytes > 0) unfetched.add(visit.attributes);
    yield* keepAtMost(AHEAD_ITEMS);
  }
  yield* keepAtMost(0);
}

function depthOf(path: Buffer): number {
  let depth = Math.min(1, path.length);
  for (let at = 0; at < path.length; at++) if (path[at] === SLASH) depth++;
  return depth;
}

/** A node of the volume and all below it. `path` leads from that node. */
export async function* readVolumeTree(
  files: Files,
  top: Attributes,
  topName: Buffer,
): AsyncGenerator<Item & { path: Buffer }> {
  const [links, spare] = [new LinkIds(), [] as Buffer[]];
  let seen = 0;
  for (const { path, attributes, fetchAhead } of lookingAhead(files, walk(files.fileSystem, top, NOTHING))) {
    if (++seen % ITEMS_BETWEEN_PAUSES === 0) await files.world.pause();
    for (let attempt = 1, isDone = false; !isDone; attempt++) {
      isDone = true;
      const found = nodeAt(files, top, path, attributes.ino);
      if (!found) break;
      const inode = { ...found };
      const { mode, uid, gid, rdev, sizeBytes, atime, mtime } = inode;
      const { linkId, repeats } = links.of(inode.ino, inode);
      yield {
        path,
        depth: depthOf(path),
        name: path.length === 0 ? topName : lastName(path),
        mode,
        owner: { uid, gid },
        rdev,
        sizeBytes,
        atime,
        mtime,
        target: isSymlink(inode) ? (inode.body as Buffer) : NOTHING,
        xattrs: xattrsOf(inode),
        linkId,
        repeats,
        content() {
          return contentOf(files, inode, fetchAhead, spare, () => {
            isDone = path.length === 0 || attempt === READ_ATTEMPTS;
            return isDone ? new FileChanged() : new BegunAnew();
          });
        },
      };
    }
  }
}

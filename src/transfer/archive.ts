/** The archive of a share. Whoever made it is not trusted. */
import { constants } from 'node:fs';
import { FsError } from '../../mount/filesystem.js';
import { FORMAT_VERSION, requireKnownVersion } from '../codec/label.js';
import { encodeValue, Fields, type Value } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import { isDirectory, isFile, isSymlink } from '../files/nodes.js';
import { isValidName } from '../files/tree.js';
import { MAX_FILE_BYTES } from '../files/writing.js';
import { damagedShare } from '../shares/pieces.js';
import { CHUNK_BYTES, type Chunk, type Item, type Xattr } from './items.js';

const { S_IFMT, S_IFDIR, S_IFREG, S_IFLNK, S_IFIFO } = constants;
const Kind = { end: 0, item: 1, chunk: 2 } as const;
const MAGIC = 'scarfs archive';
const MAX_RECORD_BYTES = CHUNK_BYTES + 1024;
const MAX_DEPTH = 1024;
const MAX_NAME_BYTES = 255;
const MAX_TARGET_BYTES = 4095;
const MAX_XATTR_BYTES = 65_536;
/** The type, the sticky bit and the permissions: neither setuid nor setgid. */
const SAFE_MODE_BITS = S_IFMT | 0o1777;

/** No device and no socket. */
export function isArchivable({ mode }: { mode: number }): boolean {
  return [S_IFDIR, S_IFREG, S_IFLNK, S_IFIFO].includes(mode & S_IFMT);
}

/** The others grant rights, or name the users of the machine that they come from. */
const isUsers = ([name]: Xattr): boolean => name.toString('latin1').startsWith('user.');

export function encodeRecord(record: readonly Value[]): Buffer {
  const body = encodeValue(record);
  const length = Buffer.allocUnsafe(4);
  length.writeUInt32BE(body.length);
  return Buffer.concat([length, body]);
}

/** The items must be archivable. */
export async function* writeArchive(items: AsyncIterable<Item> | Iterable<Item>): AsyncGenerator<Buffer> {
  yield encodeRecord([MAGIC, FORMAT_VERSION]);
  for await (const item of items) {
    const { depth, name, mode, mtime, sizeBytes, target, linkId, repeats, xattrs } = item;
    if (depth > MAX_DEPTH) throw new ScarfsError('failed', `A share may be at most ${MAX_DEPTH} folders deep.`);
    const kept = [depth, name, mode & SAFE_MODE_BITS, mtime.s, mtime.ns, isFile(item) ? sizeBytes : 0, target];
    yield encodeRecord([Kind.item, ...kept, linkId, Number(repeats), xattrs.filter(isUsers).flat()]);
    if (!isFile(item) || repeats) continue;
    for await (const { offset, bytes } of item.content()) yield encodeRecord([Kind.chunk, offset, bytes]);
    yield encodeRecord([Kind.end]);
  }
  yield encodeRecord([Kind.end]);
}

class Records {
  private rest: Buffer = Buffer.alloc(0);

  constructor(private readonly parts: AsyncIterator<Buffer>) {}

  async next(): Promise<Fields> {
    const length = (await this.take(4)).readUInt32BE();
    if (length > MAX_RECORD_BYTES) throw damagedShare('a record is too long');
    return Fields.of(await this.take(length), 'The share');
  }

  async requireEnd(): Promise<void> {
    if (this.rest.length > 0 || !(await this.parts.next()).done) throw damagedShare('something follows its end');
  }

  private async take(count: number): Promise<Buffer> {
    const held = [this.rest];
    for (let heldBytes = this.rest.length; heldBytes < count; ) {
      const { done, value } = await this.parts.next();
      if (done) throw damagedShare('it is cut short');
      held.push(value);
      heldBytes += value.length;
    }
    const bytes = held.length === 1 ? this.rest : Buffer.concat(held);
    this.rest = bytes.subarray(count);
    return bytes.subarray(0, count);
  }
}

/** A copy, so that an item that is kept does not keep its whole stripe. */
function shortBytes(fields: Fields, limitBytes: number): Buffer {
  const bytes = fields.bytes();
  if (bytes.length > limitBytes) throw damagedShare('a name or an attribute is too long');
  return Buffer.from(bytes);
}

function readItem(fields: Fields, lowestDepth: number, highestDepth: number): Omit<Item, 'content'> {
  const depth = fields.number(lowestDepth, Math.min(highestDepth, MAX_DEPTH));
  const name = shortBytes(fields, MAX_NAME_BYTES);
  const mode = fields.number(0, 0xffff) & SAFE_MODE_BITS;
  const mtime = { s: fields.number(-Number.MAX_SAFE_INTEGER), ns: fields.number(0, 999_999_999) };
  const sizeBytes = fields.number(0, isFile({ mode }) ? MAX_FILE_BYTES : 0);
  const target = shortBytes(fields, isSymlink({ mode }) ? MAX_TARGET_BYTES : 0);
  const linkId = fields.number();
  const repeats = fields.number(0, linkId > 0 && depth > 0 ? 1 : 0) === 1;
  const xattrs = fields.each((items): Xattr => [shortBytes(items, MAX_NAME_BYTES), shortBytes(items, MAX_XATTR_BYTES)]);
  const isNamelessRoot = depth === 0 && name.length === 0 && isDirectory({ mode });
  if (!isValidName(name) && !isNamelessRoot) throw damagedShare('it holds a name that no file can have');
  if (!isArchivable({ mode })) throw damagedShare('it holds a device, a socket or an unknown type of file');
  if (isDirectory({ mode }) && linkId > 0) throw damagedShare('it holds a hard link to a folder');
  if (target.includes(0) || xattrs.some(([one]) => one.includes(0))) throw damagedShare('a name holds a zero byte');
  const common = { depth, name, mode, sizeBytes, target, linkId, repeats };
  return { ...common, owner: null, rdev: 0, atime: mtime, mtime, xattrs: xattrs.filter(isUsers) };
}

/** The items form one tree with valid names, and hold nothing that grants a right. */
export async function* readArchive(parts: AsyncIterable<Buffer>): AsyncGenerator<Item> {
  const records = new Records(parts[Symbol.asyncIterator]());
  const header = await records.next();
  if (header.text() !== MAGIC) throw damagedShare('it is no archive');
  requireKnownVersion(header.number(), 'The share');
  let [lowestDepth, highestDepth, lastLinkId] = [0, 0, 0];
  for (
    let record = await records.next();
    record.number(Kind.end, Kind.item) === Kind.item;
    record = await records.next()
  ) {
    const item = readItem(record, lowestDepth, highestDepth);
    [lowestDepth, highestDepth] = [1, item.depth + (isDirectory(item) ? 1 : 0)];
    if (item.repeats ? item.linkId > lastLinkId : item.linkId > 0 && item.linkId <= lastLinkId)
      throw damagedShare('a hard link leads to no earlier file');
    lastLinkId = Math.max(lastLinkId, item.linkId);
    let position = isFile(item) && !item.repeats ? 0 : null;
    const nextChunk = async (): Promise<Chunk | null> => {
      if (position === null) return null;
      const fields = await records.next();
      const kind = fields.number(Kind.end, Kind.chunk);
      if (kind === Kind.item) throw damagedShare('a file has no end');
      const chunk = kind === Kind.chunk ? { offset: fields.number(position), bytes: fields.bytes() } : null;
      position = chunk && chunk.offset + chunk.bytes.length;
      if ((position ?? 0) > item.sizeBytes) throw damagedShare('a file holds more than its size');
      return chunk;
    };
    async function* content(): AsyncGenerator<Chunk> {
      if (item.repeats) throw new FsError('ENOENT', 'the file that it is a hard link to was left out');
      for (let chunk = await nextChunk(); chunk; chunk = await nextChunk()) yield chunk;
    }
    yield { ...item, content };
    while (await nextChunk());
  }
  if (lowestDepth === 0) throw damagedShare('it is empty');
  await records.requireEnd();
}

// Restores a volume's files from k folder stores, without scarfs: it follows docs/format.md and nothing else.
// It leaves out extended attributes and special files, keeps times to the microsecond, and owners only as root.
import fs from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import * as format from './volume-format.js';

const USAGE = 'Usage: node read-volume.js --passphrase-file FILE [--snapshot NAME] DEST STORE...';
const [DIRECTORY, REGULAR, SYMLINK] = [0o040000, 0o100000, 0o120000];
const CACHED_STRIPES = 16;

/** The tables that a restore needs, by number: their names, key columns and other columns. */
const TABLES = {
  4: ['stripes', 'id', 'role owner k n sizeBytes L iv'],
  6: ['inodes', 'ino died', 'born mode nlink uid gid rdev sizeBytes usedBytes as ans ms mns cs cns parent body'],
  7: ['entries', 'parent name died', 'born ino'],
  8: [
    'extents',
    'ino start died',
    'born length stripe at pieceKey skipBytes chunk chunkAt chunkBytes frameBytes frameAt plainBytes',
  ],
  9: ['snapshots', 'epoch', 'name'],
};

/** An object that is missing or unreadable is empty, so that it fails like a damaged one. */
function readObject(folder, name) {
  try {
    return fs.readFileSync(join(folder, name));
  } catch {
    return Buffer.alloc(0);
  }
}

export function openStore(folder) {
  const label = format.parseLabel(readObject(folder, 'label'), folder);
  if (!label) throw new Error(`${folder} has no readable label. Check the path, or leave this store out.`);
  return { folder, ...label };
}

export function readTrail(store, trailKey, topLevel) {
  let pins = [];
  for (let level = topLevel; level >= 0; level--) {
    const prefixes = new Set([0, ...pins.map((marker) => marker.number)]);
    const numbers = [...prefixes].flatMap((prefix) => Array.from({ length: 32 }, (_, low) => 32 * prefix + low));
    pins = numbers.flatMap((number) => {
      const { token, open } = format.pinOf(trailKey, level, number, store.id);
      const sealed = readObject(store.folder, format.nameOf(token));
      const plain = sealed.length > 0 && open(sealed);
      return plain ? [{ number, record: format.readValue(plain) }] : [];
    });
  }
  for (const { record } of pins) format.checkVersion(record[0], `A record in ${store.folder}`);
  return pins;
}

export function findMasterKeys(stores, secretKey) {
  const anchors = stores.flatMap((store) => readTrail(store, format.derive(secretKey, 'anchors'), 2));
  if (anchors.length === 0) throw new Error('Wrong passphrase or recovery key: it opens nothing in these stores.');
  const stamps = new Map();
  for (const [, stamp, threshold, boxed] of anchors.map((pin) => pin.record)) {
    const id = JSON.stringify(stamp);
    if (!stamps.has(id)) stamps.set(id, { threshold, shares: new Map() });
    const share = format.openBoxFor(format.derive(secretKey, 'unwrap'), boxed);
    if (share?.[32]) stamps.get(id).shares.set(share[32], share);
  }
  const complete = [...stamps.values()].filter(({ threshold, shares }) => shares.size >= threshold);
  if (complete.length > 0) return complete.map(({ shares }) => format.combineShares([...shares.values()]));
  const { threshold, shares } = [...stamps.values()].at(-1);
  throw new Error(`Too few stores: they hold ${shares.size} of the ${threshold} shares that the key needs. Add more.`);
}

export function findNewestCut(stores, masterKeys) {
  const heads = masterKeys
    .flatMap((masterKey) => stores.flatMap((store) => readTrail(store, format.derive(masterKey, 'heads'), 5)))
    .map(({ number, record: [, term, , , , cut] }) => ({ number, term, cut }));
  if (heads.length === 0) throw new Error('Too few stores: none of them holds a head. Add more.');
  return heads.sort((a, b) => b.term - a.term || b.cut[1] - a.cut[1] || b.number - a.number)[0].cut;
}

function readStripe(stores, stripe) {
  const found = [];
  for (const [index, token] of format.tokensOf(stripe).entries()) {
    const units = stores.map((store) => readObject(store.folder, format.nameOf(token)));
    const payload = units.map((unit) => unit.length > 0 && format.openUnit(stripe, index, unit)).find(Boolean);
    if (payload) found.push({ index, payload });
    if (found.length === stripe.k) return format.decodeStripe(stripe.k, found);
  }
  throw new Error(`Too few stores: they hold ${found.length} of the ${stripe.k} units that a stripe needs. Add more.`);
}

function readBlob(stores, stripe, sizeBytes) {
  const count = Math.ceil(sizeBytes / (stripe.k * (stores[0].unitBytes - format.TAG_BYTES)));
  const ivs = count > 1 ? readBlob(stores, stripe, 32 * count) : stripe.iv;
  const readPart = (_, index) => readStripe(stores, { ...stripe, iv: ivs.subarray(32 * index, 32 * index + 32) });
  return Buffer.concat(Array.from({ length: count }, readPart)).subarray(0, sizeBytes);
}

function* changesIn(bytes) {
  for (const cursor = { at: 0 }; cursor.at < bytes.length; ) {
    const change = format.readValue(bytes, cursor);
    if (change[0] === 0) yield* changesIn(format.openFrame(change[2], change[1]));
    else yield change;
  }
}

/** Returns a list of rows under each table's name. */
export function readKeyList(stores, [, , , segments, tail]) {
  const blobs = segments.map(([, L, iv, k, n, , sizeBytes]) => readBlob(stores, { L, iv, k, n }, sizeBytes));
  const changes = Buffer.concat([...blobs, tail]);
  const rowsOf = Object.fromEntries(Object.values(TABLES).map(([table]) => [table, new Map()]));
  for (const [t, ...values] of changesIn(changes)) {
    if (!TABLES[Math.abs(t)]) continue;
    const [table, keyColumns, otherColumns] = TABLES[Math.abs(t)];
    const key = JSON.stringify(values.slice(0, keyColumns.split(' ').length));
    const columns = `${keyColumns} ${otherColumns}`.split(' ');
    if (t < 0) rowsOf[table].delete(key);
    else rowsOf[table].set(key, Object.fromEntries(columns.map((column, at) => [column, values[at]])));
  }
  return Object.fromEntries(Object.entries(rowsOf).map(([table, rows]) => [table, [...rows.values()]]));
}

/** Each lookup of the result returns a list of rows of the live tree, or of the snapshot. */
export function selectTree(keyList, snapshotName) {
  const epoch = snapshotName === undefined ? Infinity : keyList.snapshots.find((s) => s.name === snapshotName)?.epoch;
  if (epoch === undefined) {
    const names = keyList.snapshots.map(({ name }) => name).join(', ');
    throw new Error(`There is no snapshot named ${snapshotName}. The volume has: ${names || 'none'}.`);
  }
  const isVisible = ({ born, died }) => born <= epoch && (died === 0 || died > epoch);
  const by = (column, rows) => {
    const groups = new Map(rows.map((row) => [row[column], []]));
    for (const row of rows) groups.get(row[column]).push(row);
    return (value) => groups.get(value) ?? [];
  };
  return {
    stripes: by('id', keyList.stripes),
    inodes: by('ino', keyList.inodes.filter(isVisible)),
    entries: by('parent', keyList.entries.filter(isVisible)),
    extents: by('ino', keyList.extents.filter(isVisible)),
  };
}

function setAttributes(path, { mode, uid, gid, as, ans, ms, mns }) {
  // Node takes a negative number, but not text, to mean now. The half keeps a float from rounding down.
  const time = (seconds, nanos) => String(seconds + (Math.floor(nanos / 1000) + (seconds < 0 ? -0.5 : 0.5)) / 1e6);
  if (process.getuid() === 0) fs.lchownSync(path, uid, gid);
  if ((mode & 0o170000) !== SYMLINK) fs.chmodSync(path, mode & 0o7777);
  fs.lutimesSync(path, time(as, ans), time(ms, mns));
}

/**
 * Nothing lands outside `dest`: it starts empty, a name is one path component, every creation fails if the
 * name is taken, and only directories made here are entered. Returns a message for each file that failed.
 */
export function restore(stores, tree, dest) {
  const cache = new Map();
  const firstPaths = new Map();
  const directories = [];
  const failures = [];

  function bytesOf({ stripe, at, length, pieceKey, skipBytes, frameBytes, frameAt, plainBytes }) {
    if (!cache.has(stripe)) cache.set(stripe, readStripe(stores, tree.stripes(stripe)[0]));
    const stored = cache.get(stripe).subarray(at, at + (frameBytes ?? length));
    if (cache.size > CACHED_STRIPES) cache.delete(cache.keys().next().value);
    const bytes = pieceKey === null ? stored : format.unmask(pieceKey, skipBytes, stored);
    return frameBytes ? format.openFrame(bytes, plainBytes).subarray(frameAt, frameAt + length) : bytes;
  }

  function writeFile(path, inode) {
    const fd = fs.openSync(path, 'wx', 0o600);
    try {
      for (const extent of tree.extents(inode.ino)) {
        const bytes = bytesOf(extent);
        for (let at = 0; at < bytes.length; ) at += fs.writeSync(fd, bytes, at, bytes.length - at, extent.start + at);
      }
      fs.ftruncateSync(fd, inode.sizeBytes);
    } catch (error) {
      // A part of a file would pass for one with holes.
      fs.unlinkSync(path);
      throw error;
    } finally {
      fs.closeSync(fd);
    }
  }

  function create(path, inode) {
    const type = inode.mode & 0o170000;
    // This also ends a cycle, since a directory cannot be linked.
    if (firstPaths.has(inode.ino)) return fs.linkSync(firstPaths.get(inode.ino), path);
    if (type === DIRECTORY) fs.mkdirSync(path, 0o700);
    else if (type === REGULAR) writeFile(path, inode);
    else if (type === SYMLINK) fs.symlinkSync(inode.body, path);
    else return console.error(`read-volume: Left out the special file ${path}`);
    firstPaths.set(inode.ino, path);
    if (type === DIRECTORY) directories.push([path, inode]);
    else setAttributes(path, inode);
  }

  fs.mkdirSync(dest, { recursive: true, mode: 0o700 });
  if (fs.readdirSync(dest).length > 0) throw new Error(`${dest} is not empty. Name a new folder.`);
  directories.push([fs.realpathSync(dest, 'buffer'), tree.inodes(1)[0]]);
  for (const [parent, directory] of directories) {
    for (const { name, ino } of tree.entries(directory.ino)) {
      const path = Buffer.concat([parent, Buffer.from('/'), name]);
      try {
        if (/^\.{0,2}$|[/\0]/.test(name.toString('latin1'))) throw new Error('This is no file name.');
        create(path, tree.inodes(ino)[0]);
      } catch (error) {
        failures.push(`Could not restore ${path}: ${error.message}`);
      }
    }
  }
  // Last and deepest first, because a directory's mode may shut the way into it.
  for (const [path, inode] of directories.reverse()) setAttributes(path, inode);
  return failures;
}

function fail(message) {
  console.error(`read-volume: ${message}`);
  process.exitCode = 1;
}

function main() {
  const options = { 'passphrase-file': { type: 'string' }, snapshot: { type: 'string' } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const [dest, ...folders] = positionals;
  if (!values['passphrase-file'] || folders.length === 0) throw new Error(USAGE);
  const stores = folders.map(openStore);
  const stranger = stores.find(({ salt }) => !salt.equals(stores[0].salt));
  if (stranger) throw new Error(`${folders[0]} and ${stranger.folder} belong to different volumes. Leave one out.`);
  const saved = fs.readFileSync(values['passphrase-file']);
  const encoding = { 255: 'utf-16le', 254: 'utf-16be' }[saved[0]] ?? 'utf-8';
  const text = new TextDecoder(encoding, { fatal: true }).decode(saved).replace(/^[\r\n]+|[\r\n]+$/g, '');
  const masterKeys = findMasterKeys(stores, format.secretKeyOf(text, stores[0]));
  const keyList = readKeyList(stores, findNewestCut(stores, masterKeys));
  for (const failure of restore(stores, selectTree(keyList, values.snapshot), dest)) fail(failure);
}

if (process.argv[1] && fs.realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) {
  try {
    main();
  } catch (error) {
    fail(error.message);
  }
}

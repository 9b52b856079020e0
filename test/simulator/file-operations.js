/** What programs do to files. Each changes the volume, and the copy of the model's state that it is given. */
import { constants } from 'node:fs';
import { checkRange, entriesOf, isDirectory, isFile, XATTR } from './model.js';

const MAX_FILE_BYTES = 100_000;
const MAX_PATHS = 14;
const MAX_SNAPSHOTS = 3;

function pickPath({ random }, state, isChosen) {
  return random.pick([...state.paths].filter(([path, ino]) => isChosen(state.nodes.get(ino), path))) ?? [];
}

function pickPlace(run, state) {
  const [folder, parent] = pickPath(run, state, isDirectory);
  const name = run.random.pick(['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h']);
  return { parent, name: Buffer.from(name), path: `${folder}/${name}` };
}

function placeOf(state, path) {
  const slash = path.lastIndexOf('/');
  return { parent: state.paths.get(path.slice(0, slash)), name: Buffer.from(path.slice(slash + 1)) };
}

const below = (state, path) => [...state.paths].filter(([other]) => other.startsWith(`${path}/`));
const change = (state, ino, changes) => state.nodes.set(ino, { ...state.nodes.get(ino), ...changes });
const someSize = ({ random }) => 1 + random.below(random.pick([60, 3000, 3000, 15_000, 45_000]));

function resized(content, sizeBytes) {
  const copy = Buffer.alloc(sizeBytes);
  content.copy(copy);
  return copy;
}

function splice(state, ino, offset, bytes) {
  const old = state.nodes.get(ino).content;
  const content = resized(old, Math.max(old.length, offset + bytes.length));
  bytes.copy(content, offset);
  change(state, ino, { content });
}

function someOffset({ random }, { content }) {
  const offset = random.pick([0, content.length, random.below(content.length), random.below(content.length + 9000)]);
  return Math.min(offset, MAX_FILE_BYTES);
}

/** For an operation on a regular file, if there is one. */
const onFile = (act) => (run, state, fileSystem) => {
  const [, ino] = pickPath(run, state, isFile);
  return ino && act(run, state, fileSystem, ino, state.nodes.get(ino));
};

function create(run, state, fileSystem) {
  const { parent, name, path } = pickPlace(run, state);
  if (state.paths.has(path) || state.paths.size >= MAX_PATHS) return;
  const { S_IFREG, S_IFDIR, S_IFLNK } = constants;
  const mode = run.random.pick([S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFLNK]) | 0o750;
  const target = (mode & constants.S_IFMT) === S_IFLNK ? Buffer.from(`to${path}`) : undefined;
  const { ino } = fileSystem.create(parent, name, { mode, umask: 0, uid: 7, gid: 7, target });
  state.paths.set(path, ino);
  state.nodes.set(ino, { mode, uid: 7, note: null, content: target ?? Buffer.alloc(0) });
}

const write = onFile(async (run, state, fileSystem, ino, node) => {
  const [offset, bytes] = [someOffset(run, node), run.contents.next(someSize(run))];
  const closes = run.random.chance(0.6);
  if (closes) fileSystem.open(ino, true);
  try {
    await fileSystem.write(ino, offset, bytes);
    splice(state, ino, offset, bytes);
  } finally {
    if (closes) fileSystem.release(ino);
  }
});

/** As `cp` does it, in several writes, so that chunks repeat. */
const copy = onFile(async (run, state, fileSystem, ino) => {
  const { content } = run.random.pick([...entriesOf(state)].filter(isFile));
  const border = run.random.below(content.length);
  fileSystem.setattr(ino, { sizeBytes: 0 });
  change(state, ino, { content: Buffer.alloc(0) });
  run.noteFiles(state);
  for (const [from, to] of [
    [0, border],
    [border, content.length],
  ]) {
    await fileSystem.write(ino, from, content.subarray(from, to));
    splice(state, ino, from, content.subarray(from, to));
    run.noteFiles(state);
  }
});

/** Leaves the file in pieces, which is work for compaction and defragmenting. */
const pepper = onFile((run, state, fileSystem, ino, { content }) => {
  const sizeBytes = 1 + run.random.below(600);
  for (let offset = 0; offset + sizeBytes < Math.min(content.length, 24 * sizeBytes); offset += 2 * sizeBytes) {
    fileSystem.fallocate(ino, offset, sizeBytes, 'zero', true);
    splice(state, ino, offset, Buffer.alloc(sizeBytes));
  }
});

const truncate = onFile((run, state, fileSystem, ino, node) => {
  const sizeBytes = someOffset(run, node);
  fileSystem.setattr(ino, { sizeBytes });
  change(state, ino, { content: resized(node.content, sizeBytes) });
});

const punch = onFile((run, state, fileSystem, ino, node) => {
  const [offset, length] = [someOffset(run, node), someSize(run)];
  fileSystem.fallocate(ino, offset, length, 'zero', false);
  splice(state, ino, offset, Buffer.alloc(length));
});

const copyRange = onFile((run, state, fileSystem, ino, node) => {
  const source = run.random.pick([...entriesOf(state)].filter(isFile));
  const [from, to, length] = [run.random.below(source.content.length), someOffset(run, node), someSize(run)];
  const count = fileSystem.copyRange(run.inoAt(source.path), from, ino, to, length);
  if (count > 0) splice(state, ino, to, source.content.subarray(from, from + length));
});

async function read(run, state, fileSystem) {
  const entry = run.random.pick([...entriesOf(state)].filter(isFile));
  if (!entry) return;
  if (run.random.chance(0.5)) run.running.volume.parts.cache.drop();
  const offset = run.random.pick([0, run.random.below(entry.content.length)]);
  await checkRange(fileSystem, entry, offset, 3 * someSize(run)).catch((error) => {
    if (error.code !== 'EIO' || run.faults.withinTolerance)
      throw new Error(`${entry.path} cannot be read`, { cause: error });
  });
}

function remove(run, state, fileSystem) {
  const [path, ino] = pickPath(run, state, (_, one) => one !== '' && below(state, one).length === 0);
  if (!path) return;
  const { parent, name } = placeOf(state, path);
  const node = state.nodes.get(ino);
  if (isFile(node) && run.random.chance(0.3)) run.holdOpen(ino);
  fileSystem[isDirectory(node) ? 'rmdir' : 'unlink'](parent, name);
  state.paths.delete(path);
}

function rename(run, state, fileSystem) {
  const [path, ino] = pickPath(run, state, (_, one) => one !== '');
  const to = pickPlace(run, state);
  const replaced = state.paths.get(to.path);
  if (!path || `${to.path}/`.startsWith(`${path}/`) || replaced === ino) return;
  if (replaced && [ino, replaced].some((one) => isDirectory(state.nodes.get(one)))) return;
  const from = placeOf(state, path);
  fileSystem.rename(from.parent, from.name, to.parent, to.name, 'replace');
  for (const [old, moved] of [[path, ino], ...below(state, path)]) {
    state.paths.delete(old);
    state.paths.set(to.path + old.slice(path.length), moved);
  }
}

const link = onFile((run, state, fileSystem, ino) => {
  const { parent, name, path } = pickPlace(run, state);
  if (state.paths.has(path)) return;
  fileSystem.link(ino, parent, name);
  state.paths.set(path, ino);
});

function setAttributes(run, state, fileSystem) {
  const [, ino] = pickPath(run, state, () => true);
  const { random } = run;
  const [permissions, uid, note] = [
    random.below(0o1000),
    random.below(5000),
    random.bytes(random.below(900)).toString('hex'),
  ];
  fileSystem.setxattr(ino, XATTR, Buffer.from(note), 'any');
  fileSystem.setattr(ino, {
    mode: permissions,
    uid,
    mtime: { s: random.below(2 ** 32) - 2 ** 31, ns: random.below(1e9) },
  });
  change(state, ino, { mode: (state.nodes.get(ino).mode & ~0o777) | permissions, uid, note });
}

/** These take effect before they return their promise, which only says that the change is durable. */
function createSnapshot(run, state) {
  const name = `s${run.random.below(MAX_SNAPSHOTS)}`;
  if (state.snapshots.has(name)) return;
  run.inBackground(run.running.drive.createSnapshot(name));
  state.snapshots.set(name, run.history.current);
}

function deleteSnapshot(run, state) {
  const name = run.random.pick([...state.snapshots.keys()]);
  if (!name) return;
  run.inBackground(run.running.drive.deleteSnapshots([name]));
  state.snapshots.delete(name);
}

function restoreSnapshot(run, state) {
  const [name, frozen] = run.random.pick([...state.snapshots]) ?? [];
  if (!name) return;
  run.releaseAll();
  run.inBackground(run.running.drive.restoreSnapshot(name));
  Object.assign(state, { paths: new Map(frozen.paths), nodes: new Map(frozen.nodes) });
}

export const FILE_OPERATIONS = Object.entries({
  create: [create, 120],
  write: [write, 300],
  copy: [copy, 50],
  read: [read, 100],
  pepper: [pepper, 25],
  truncate: [truncate, 30],
  punch: [punch, 25],
  copyRange: [copyRange, 40],
  remove: [remove, 35],
  rename: [rename, 30],
  link: [link, 15],
  setAttributes: [setAttributes, 35],
  createSnapshot: [createSnapshot, 25],
  deleteSnapshot: [deleteSnapshot, 12],
  restoreSnapshot: [restoreSnapshot, 12],
}).map(([name, [act, weight]]) => ({ name, weight, act: (run) => run.changeFiles(act) }));

/** What the volume should hold, and the comparison with what it does. States are never changed once recorded. */
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { resolvePath, walk } from '../../dist/src/files/paths.js';

export const XATTR = Buffer.from('user.note');
export const isFile = ({ mode }) => (mode & constants.S_IFMT) === constants.S_IFREG;
export const isDirectory = ({ mode }) => (mode & constants.S_IFMT) === constants.S_IFDIR;
const isSymlink = ({ mode }) => (mode & constants.S_IFMT) === constants.S_IFLNK;

export const timesOf = ({ mtime, ctime }) => `${mtime.s}.${mtime.ns} ${ctime.s}.${ctime.ns}`;

/** `paths` gives inode numbers, `nodes` their attributes and `content`, and `snapshots` earlier states by name. */
export function firstState(root) {
  const node = { mode: root.mode, uid: root.uid, note: null, content: Buffer.alloc(0), times: timesOf(root) };
  return { paths: new Map([['', root.ino]]), nodes: new Map([[root.ino, node]]), snapshots: new Map() };
}

export function copyState({ paths, nodes, snapshots }) {
  return { paths: new Map(paths), nodes: new Map(nodes), snapshots: new Map(snapshots) };
}

/** Every path with its node, those in snapshots included. */
export function* entriesOf(state, prefix = '') {
  for (const [path, ino] of state.paths) {
    const links = [...state.paths.values()].filter((other) => other === ino).length;
    yield { path: prefix + path, links, ...state.nodes.get(ino) };
  }
  if (prefix === '') for (const [name, frozen] of state.snapshots) yield* entriesOf(frozen, `/.snapshots/${name}`);
}

function line({ path, mode, uid, note, times, links }, sizeBytes, target) {
  const shape = isDirectory({ mode }) ? '' : `${links} links, ${sizeBytes} bytes ${target}`;
  return `${path}: ${mode.toString(8)} ${uid} ${note} ${times} ${shape}`;
}

/** All but the bytes of files. No two changes share a time, so this tells states apart. */
export function expectedListing(state) {
  return [...entriesOf(state)].map((one) => line(one, one.content.length, isSymlink(one) ? one.content : '')).sort();
}

export function actualListing({ drive, fileSystem }) {
  const lines = [];
  for (const top of ['', ...drive.listSnapshots().map(({ name }) => `/.snapshots/${name}`)]) {
    for (const { path, attributes } of walk(fileSystem, resolvePath(fileSystem, top), Buffer.alloc(0))) {
      const { ino, nlink: links, sizeBytes } = attributes;
      const rest = { note: fileSystem.getxattr(ino, XATTR), times: timesOf(attributes), links };
      const target = isSymlink(attributes) ? fileSystem.readlink(ino) : '';
      lines.push(line({ ...attributes, ...rest, path: path.length > 0 ? `${top}/${path}` : top }, sizeBytes, target));
    }
  }
  return lines.sort();
}

export async function checkRange(fileSystem, { path, content }, offset, length) {
  const { ino } = resolvePath(fileSystem, path);
  const into = Buffer.alloc(length, 0xee);
  fileSystem.open(ino, false);
  try {
    const count = await fileSystem.read(ino, offset, into);
    assert.ok(into.subarray(0, count).equals(content.subarray(offset, offset + length)), `${path} has wrong bytes`);
  } finally {
    fileSystem.release(ino);
  }
}

/** Every state that the volume has been in, and how far back each kind of loss may take it. */
export class History {
  /** The oldest states that a restart, a recovery from the pool, and one from any k stores may come up with. */
  oldest = { restart: 0, recovery: 0, survival: 0 };
  #states = [];

  get current() {
    return this.#states.at(-1).state;
  }

  get position() {
    return this.#states.length - 1;
  }

  /** The states from this position on. */
  since(position) {
    return this.#states.slice(Math.max(0, position)).map(({ state }) => state);
  }

  record(state, timeMs) {
    this.#states.push({ state, timeMs });
  }

  promise(kind, position) {
    this.oldest[kind] = Math.max(this.oldest[kind], position);
    this.oldest.restart = Math.max(this.oldest.restart, position);
  }

  promiseAllBefore(kind, byMs) {
    this.promise(
      kind,
      this.#states.findLastIndex(({ timeMs }) => timeMs <= byMs),
    );
  }

  forgetTimes() {
    for (const one of this.#states) one.timeMs = Number.POSITIVE_INFINITY;
  }

  /** Finds the state that a volume is in. It must be one that was not promised away. */
  identify(running, kind) {
    const actual = actualListing(running);
    const position = this.#states.findLastIndex(({ state }) => expectedListing(state).join('\n') === actual.join('\n'));
    if (position < 0) assert.deepEqual(actual, expectedListing(this.current));
    const oldest = this.oldest[kind];
    assert.ok(position >= oldest, `a ${kind} lost changes: it is at ${position}, and ${oldest} was promised`);
    return { position, state: this.#states[position].state };
  }

  /** Goes on from the state that a crash has left. What it lost must stay lost. */
  resume(position) {
    this.#states.length = position + 1;
    this.oldest.restart = position;
  }
}

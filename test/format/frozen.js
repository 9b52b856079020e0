/** What test/fixtures holds: 2-of-3 volumes with units of 4 KiB, each left as a crash would leave it. */
import { createHash } from 'node:crypto';
import { constants, cpSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { ROOT_INO } from '../../dist/mount/filesystem.js';
import { walk } from '../../dist/src/files/paths.js';
import { DirectoryStore } from '../../dist/stores/directory/directory-store.js';

export const PASSPHRASE = 'frozen caf\u00e9';
export const STORES = ['store1', 'store2', 'store3'];
export const MTIME = { s: -86_400, ns: 123_456_789 };

export function content(seed, sizeBytes) {
  return createHash('shake256', { outputLength: sizeBytes }).update(seed).digest();
}

const patched = content('large', 30_000);
content('patch', 100).copy(patched, 9000);

/** By path, in Latin-1: the bytes of a file, the target of a symlink, or the kind of anything else. */
const UNCHANGED = {
  '': 'folder',
  docs: 'folder',
  'docs/small': content('small', 700),
  'docs/caf\xe9': content('byte name', 10),
  'docs/link': '-> small',
  'hard link': content('small', 700),
  empty: Buffer.alloc(0),
  pipe: 'other',
  sparse: Buffer.concat([Buffer.alloc(100_000), content('island', 50), Buffer.alloc(99_950)]),
  many: 'folder',
  ...Object.fromEntries(Array.from({ length: 80 }, (_, number) => [`many/${number}`, content(`${number}`, 150)])),
};
export const IN_SNAPSHOT = { ...UNCHANGED, large: content('large', 30_000), deleted: content('deleted', 900) };
export const IN_POOL = { ...UNCHANGED, large: patched };
export const IN_HOME = { ...IN_POOL, journaled: content('journaled', 5000) };

const text = Buffer.from(content('text', 12_000).toString('hex'));
/** Compressed, sharing the chunks of another, and with a frame that is partly overwritten. */
export const SAVING = { text, twin: text, edited: Buffer.from(text).fill('!', 7000, 7050) };
const late = content('late', 5000);

export const FIXTURES = {
  'format-1': { inPool: IN_POOL, inHome: IN_HOME },
  // Both of its secrets have been changed, so it has proofs and a notice.
  'format-2': { inPool: { ...IN_POOL, ...SAVING }, inHome: { ...IN_HOME, ...SAVING } },
  // Made from format-1. Only what was written since is in chunks.
  upgraded: { inPool: { ...IN_HOME, ...SAVING }, inHome: { ...IN_HOME, ...SAVING, late } },
};

/** A copy of a fixture, and the options that open its stores where they now are. */
export function thaw(t, name = 'format-1') {
  const folder = mkdtempSync(join(tmpdir(), 'scarfs-frozen-'));
  t.after(() => rmSync(folder, { recursive: true }));
  cpSync(new URL(`../fixtures/${name}`, import.meta.url), folder, { recursive: true });
  const options = {
    home: join(folder, 'home'),
    secret: { passphrase: PASSPHRASE },
    openStore: ({ address }) => new DirectoryStore(join(folder, basename(address))),
  };
  return { folder, options, printed: JSON.parse(readFileSync(join(folder, 'printed.json'), 'utf8')) };
}

export async function readTree(fileSystem, top = fileSystem.getattr(ROOT_INO)) {
  const tree = {};
  for (const { path, attributes } of walk(fileSystem, top, Buffer.alloc(0))) {
    const { ino, mode, sizeBytes } = attributes;
    const type = mode & constants.S_IFMT;
    let found = type === constants.S_IFDIR ? 'folder' : 'other';
    if (type === constants.S_IFLNK) found = `-> ${fileSystem.readlink(ino)}`;
    if (type === constants.S_IFREG) {
      found = Buffer.alloc(sizeBytes, 1);
      await fileSystem.read(ino, 0, found);
    }
    tree[path.toString('latin1')] = found;
  }
  return tree;
}

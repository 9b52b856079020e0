import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { linkSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { shell } from './run-cli.js';

/** Makes a small tree with a bit of everything, and returns its path. */
export function makeSampleTree(parent, name = 'tree') {
  const tree = join(parent, name);
  mkdirSync(join(tree, 'd\u00e9j\u00e0 vu', 'empty folder'), { recursive: true });
  for (let index = 0; index < 30; index++) {
    writeFileSync(join(tree, 'd\u00e9j\u00e0 vu', `small ${index}`), randomBytes(index ** 3));
  }
  writeFileSync(join(tree, 'large'), randomBytes(4_000_001), { mode: 0o640 });
  linkSync(join(tree, 'large'), join(tree, 'hard link'));
  symlinkSync('d\u00e9j\u00e0 vu/small 3', join(tree, 'symlink'));
  return tree;
}

const LISTING = `cd "$1"; find . -type d -printf '%p %m %U:%G %T@\\n' -o -printf '%p %y %m %U:%G %T@ %s %l\\n' | sort`;

/** Compares content, types, modes, owners and times. */
export async function assertSameTree(actual, expected) {
  await shell('diff -r --no-dereference "$1" "$2"', actual, expected);
  assert.equal(await shell(LISTING, actual), await shell(LISTING, expected));
}

export function copyTree(from, to) {
  return shell('cp -a "$1" "$2"', from, to);
}

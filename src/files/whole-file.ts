import type { NewNode } from '../../mount/filesystem.js';
import type { Files } from './files.js';

/**
 * Makes a file that has no name while `fill` writes it, so that neither a crash nor a snapshot keeps a
 * part of it. `giveName` must link it into place without waiting.
 */
export async function writeWhole<Result>(
  files: Files,
  parent: number,
  node: NewNode,
  fill: (ino: number) => Promise<void>,
  giveName: (ino: number) => Result,
): Promise<Result> {
  const { fileSystem } = files;
  const { ino } = fileSystem.createUnnamed(parent, node);
  fileSystem.open(ino, true);
  try {
    await fill(ino);
    return giveName(ino);
  } finally {
    fileSystem.release(ino);
  }
}

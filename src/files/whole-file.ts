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
  const { fileSystem, nodes } = files;
  const countLinks = (ino: number, change: number): void => {
    const inode = nodes.live(ino);
    inode.nlink += change;
    nodes.save(inode, 'attributes');
  };
  const passingName = Buffer.from(`.scarfs-${files.storage.context.world.randomBytes(8).toString('hex')}`);
  const { ino } = fileSystem.create(parent, passingName, node);
  fileSystem.open(ino, true);
  try {
    fileSystem.unlink(parent, passingName);
    await fill(ino);
    // `link` refuses a file that has no name.
    countLinks(ino, 1);
    try {
      return giveName(ino);
    } finally {
      countLinks(ino, -1);
    }
  } finally {
    fileSystem.release(ino);
  }
}

import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { FsError } from '../../mount/filesystem.js';
import type { LocalStats } from './batch.js';
import { CHUNK_BYTES, type Chunk } from './items.js';
import { isSameNode, isSameTime, statsFrom } from './local-stats.js';
import type { System } from './system.js';

/** Reads the file that had these stats. `onChanged` is called if it was written to meanwhile. */
export async function* readLocalFile(
  path: Buffer,
  stats: LocalStats,
  anySystem: System | null,
  onChanged: () => void,
): AsyncGenerator<Chunk> {
  const { sizeBytes } = stats;
  const system = stats.blocks * 512 < sizeBytes ? anySystem : null;
  const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, sizeBytes));
  // It may have become a symlink or a FIFO since it was looked at.
  const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  try {
    for (let offset = 0; offset < sizeBytes; ) {
      if (system) offset = (await system.seek(file.fd, offset, 'data')) ?? sizeBytes;
      const end = Math.min(sizeBytes, (await system?.seek(file.fd, offset, 'hole')) ?? sizeBytes);
      while (offset < end) {
        const { bytesRead } = await file.read(buffer, 0, Math.min(buffer.length, end - offset), offset);
        if (bytesRead === 0) throw new FsError('ESTALE', 'it shrank while it was read');
        yield { offset, bytes: buffer.subarray(0, bytesRead) };
        offset += bytesRead;
      }
    }
    const after = statsFrom(await file.stat({ bigint: true }));
    if (!isSameNode(after, stats)) throw new FsError('ESTALE', 'it was replaced while it was read');
    if (!isSameTime(after.mtime, stats.mtime) || after.sizeBytes !== sizeBytes) onChanged();
  } finally {
    await file.close();
  }
}

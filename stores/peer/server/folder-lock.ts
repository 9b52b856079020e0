import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { createServer } from 'node:net';
import { codeOf } from '../../directory/disk.js';
import { StoreError } from '../../store.js';

/**
 * Keeps a second server out of the folder, with an abstract socket, which dies with its process.
 * Only Linux has those. Elsewhere the remembered port does the same for all but a changed `--port`.
 */
export async function lockFolder(dir: string): Promise<() => void> {
  if (process.platform !== 'linux') return () => {};
  const { dev, ino } = await stat(dir, { bigint: true });
  const lock = createServer((socket) => socket.destroy()).listen(`\0scarfs-peer-${dev}-${ino}`);
  await once(lock, 'listening').catch((error: unknown) => {
    if (codeOf(error) !== 'EADDRINUSE') throw error;
    throw new StoreError('refused', `${dir} is being served already. Stop that peer first, or choose another --dir.`);
  });
  return () => lock.close();
}

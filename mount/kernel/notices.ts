import { write } from 'node:fs';
import { promisify } from 'node:util';
import type { Watcher } from '../filesystem.js';

const INVALIDATE_INODE = 2;
const INVALIDATE_ENTRY = 3;
/** The kernel had nothing cached, or has let go of the mount. */
const HARMLESS = new Set(['ENOENT', 'ENOTDIR', 'ENODEV', 'EINVAL']);

const writeOffThread = promisify(write);

/**
 * Tells the kernel what is stale. It takes locks for that, whose holders may be waiting for our replies, so notices
 * are written from the thread pool. The queue holds each inode and name once; bulk changes wait for `drained`.
 */
export class Notices implements Watcher {
  /** Whole messages, one character per byte. */
  private readonly queue = new Set<string>();
  private sending: Promise<void> | null = null;
  private closed = false;

  constructor(
    private readonly fd: number,
    private readonly onFault: (operation: string, error: unknown) => void,
  ) {}

  entryChanged(parent: number, name: Buffer): void {
    const notice = newNotice(INVALIDATE_ENTRY, parent, 32 + name.length + 1);
    notice.writeUInt32LE(name.length, 24);
    name.copy(notice, 32);
    this.enqueue(notice);
  }

  inodeChanged(ino: number): void {
    this.enqueue(newNotice(INVALIDATE_INODE, ino, 40));
  }

  async drained(): Promise<void> {
    await this.sending;
  }

  /** Drops what is queued and all that comes later. Resolves when the notice under way is through. */
  close(): Promise<void> {
    this.closed = true;
    this.queue.clear();
    return this.drained();
  }

  private enqueue(notice: Buffer): void {
    if (this.closed) return;
    this.queue.add(notice.toString('latin1'));
    this.sending ??= this.sendAll();
  }

  private async sendAll(): Promise<void> {
    // The change that is being announced has to finish first.
    await null;
    for (const notice of this.queue) {
      this.queue.delete(notice);
      await writeOffThread(this.fd, Buffer.from(notice, 'latin1')).catch((error: NodeJS.ErrnoException) => {
        if (!HARMLESS.has(error.code ?? '')) this.onFault('invalidate', error);
      });
    }
    this.sending = null;
  }
}

function newNotice(code: number, ino: number, lengthBytes: number): Buffer {
  const notice = Buffer.alloc(lengthBytes);
  notice.writeUInt32LE(lengthBytes, 0);
  notice.writeInt32LE(code, 4);
  notice.writeBigUInt64LE(BigInt(ino), 16);
  return notice;
}

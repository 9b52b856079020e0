import type { Watcher } from '../filesystem.js';
import type { Addon } from './addon.js';
import { NoticeSender } from './notice-sender.js';

const INVALIDATE_INODE = 2;
const INVALIDATE_ENTRY = 3;
const NO_PAGES = -1n;
const SENT_AT_ONCE = 1024;

/** Tells the kernel what is stale. The queue holds each inode and name once; bulk changes wait for `drained`. */
export class Notices implements Watcher {
  /** Whole messages, one character per byte. */
  private readonly queue = new Set<string>();
  private sending: Promise<void> | null = null;
  private closed = false;
  private readonly sender: NoticeSender;

  constructor(
    private readonly addon: Addon,
    private readonly fd: number,
    onFault: (operation: string, error: unknown) => void,
  ) {
    this.sender = new NoticeSender(addon, fd, (error) => onFault('invalidate', error));
  }

  entryChanged(parent: number, name: Buffer): void {
    const notice = newNotice(INVALIDATE_ENTRY, parent, 32 + name.length + 1);
    notice.writeUInt32LE(name.length, 24);
    name.copy(notice, 32);
    this.enqueue(notice);
  }

  inodeChanged(ino: number): void {
    this.enqueue(newNotice(INVALIDATE_INODE, ino, 40));
  }

  /** For a file that is open. This takes no lock that a caller can hold, so it is done before it returns. */
  modeChanged(ino: number): void {
    const notice = newNotice(INVALIDATE_INODE, ino, 40);
    notice.writeBigInt64LE(NO_PAGES, 24);
    this.addon.send(this.fd, notice, notice.length);
  }

  async drained(): Promise<void> {
    await this.sending;
  }

  /** Drops what is queued and all that comes later. Resolves when the notices under way are through. */
  async close(): Promise<void> {
    this.closed = true;
    this.queue.clear();
    await this.drained();
    await this.sender.close();
  }

  private enqueue(notice: Buffer): void {
    if (this.closed) return;
    this.queue.add(notice.toString('latin1'));
    this.sending ??= this.sendAll();
  }

  private async sendAll(): Promise<void> {
    // The change that is being announced has to finish first.
    await null;
    while (this.queue.size > 0) {
      const notices: string[] = [];
      for (const notice of this.queue) {
        this.queue.delete(notice);
        if (notices.push(notice) === SENT_AT_ONCE) break;
      }
      await this.sender.send(notices);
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

import { existsSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const [SYNCED, UNSYNCED, LOST] = ['synced', 'unsynced', 'unsynced-lost'];

export function hasUnsyncedMark(folder: string): boolean {
  return existsSync(join(folder, UNSYNCED));
}

/**
 * An empty file whose name says whether the home has changes that the pool lacks. It is outside the key-list, so that it
 * can still be asked when that is damaged.
 */
export class UnsyncedMark {
  private noted: boolean | undefined;

  constructor(
    private readonly folder: string,
    private readonly syncFolder: () => void,
    /** An `init` that was cut short has nothing to lose. */
    private readonly isVolume: () => boolean,
  ) {}

  /** From `declareLost` until `forgetLoss`. */
  get hasLoss(): boolean {
    return this.has(LOST);
  }

  /** Call before the changes are made durable. */
  note(isUnsynced: boolean): void {
    if (isUnsynced === this.noted || !this.isVolume()) return;
    try {
      if (isUnsynced) this.replace(SYNCED, UNSYNCED);
      else this.replace(UNSYNCED, SYNCED);
      this.noted = isUnsynced;
    } catch {
      // A home that is full must still sync, or nothing could be deleted.
    }
  }

  /** For a key-list that has lost changes. Does nothing if the pool had them all. Without a mark, `isLikely` decides. */
  declareLost(isLikely: boolean): void {
    if (this.has(UNSYNCED) || (isLikely && !this.has(SYNCED))) this.replace(UNSYNCED, LOST);
    this.noted = undefined;
  }

  /** Call once the key-list's file tells of the loss. */
  forgetLoss(): void {
    rmSync(join(this.folder, LOST), { force: true });
  }

  private has(name: string): boolean {
    return existsSync(join(this.folder, name));
  }

  private replace(from: string, to: string): void {
    if (this.has(from)) renameSync(join(this.folder, from), join(this.folder, to));
    else if (this.has(to)) return;
    else writeFileSync(join(this.folder, to), '', { mode: 0o600 });
    this.syncFolder();
  }
}

import { existsSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const [UNSYNCED, LOST] = ['unsynced', 'unsynced-lost'];

export function hasUnsyncedMark(folder: string): boolean {
  return existsSync(join(folder, UNSYNCED));
}

/**
 * An empty file that says whether the home has changes that the pool lacks. It is outside the key-list, so that it can
 * still be asked when that is damaged.
 */
export class UnsyncedMark {
  private isSet: boolean | undefined;

  constructor(
    private readonly folder: string,
    private readonly syncFolder: () => void,
    /** An `init` that was cut short has nothing to lose. */
    private readonly isVolume: () => boolean,
  ) {}

  /** From `declareLost` until `forgetLoss`. */
  get hasLoss(): boolean {
    return existsSync(join(this.folder, LOST));
  }

  /** Call before the changes are made durable. */
  note(isUnsynced: boolean): void {
    const path = join(this.folder, UNSYNCED);
    this.isSet ??= hasUnsyncedMark(this.folder);
    if (isUnsynced === this.isSet || !this.isVolume()) return;
    try {
      if (isUnsynced) writeFileSync(path, '', { mode: 0o600 });
      else rmSync(path, { force: true });
      this.syncFolder();
      this.isSet = isUnsynced;
    } catch {
      // A home that is full must still sync, or nothing could be deleted.
    }
  }

  /** For a key-list that has lost changes. Does nothing if the pool had them all. */
  declareLost(): void {
    if (!hasUnsyncedMark(this.folder)) return;
    renameSync(join(this.folder, UNSYNCED), join(this.folder, LOST));
    this.syncFolder();
    this.isSet = false;
  }

  /** Call once the key-list's file tells of the loss. */
  forgetLoss(): void {
    rmSync(join(this.folder, LOST), { force: true });
  }
}

import { chmodSync, statSync } from 'node:fs';

const WRITABLE_BY_OTHERS = 0o022;

/** Whoever may write in a home can put a key file or a control socket of their own there. */
export function makePrivate(folder: string): void {
  try {
    const { mode } = statSync(folder);
    // A shared folder such as /tmp is not ours to close.
    if ((mode & WRITABLE_BY_OTHERS) === 0 || (mode & 0o1000) !== 0) return;
    chmodSync(folder, mode & 0o7700);
  } catch {
    // It is another user's, or its file system has no modes.
  }
}

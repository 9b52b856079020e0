/** What files have to do when a reader's key-list moves on to a later state. */

import type { SnapshotRow } from '../../keylist/versions.js';
import { within } from '../../world.js';
import type { Files } from '../files.js';
import { SNAPSHOTS_INO } from '../nodes.js';
import { LATEST } from '../snapshot-list.js';

/** The kernel may need a lock whose holder waits for us. */
const HEARD_WITHIN_MS = 1500;

/** Passes the changes on to the driver. */
export class Updates {
  constructor(private readonly files: () => Files) {}

  get isListening(): boolean {
    return this.files().watcher !== null;
  }

  entryChanged(parent: number, name: Buffer): void {
    this.files().watcher?.entryChanged(parent, name);
    this.inodeChanged(parent);
  }

  inodeChanged(ino: number): void {
    this.files().watcher?.inodeChanged(ino);
  }

  updated(before: readonly SnapshotRow[]): void {
    const { nodes } = this.files();
    const { snapshots } = nodes.keyList.epochs;
    nodes.dropCaches();
    const lacking = (some: readonly SnapshotRow[], others: readonly SnapshotRow[]): string[] => {
      const epochs = new Set(others.map(({ epoch }) => epoch));
      return some.flatMap(({ epoch, name }) => (epochs.has(epoch) || name.includes('/') ? [] : name));
    };
    const names = [...lacking(before, snapshots), ...lacking(snapshots, before)];
    for (const name of names.length > 0 ? [...names, LATEST] : []) this.entryChanged(SNAPSHOTS_INO, Buffer.from(name));
  }

  async heard(): Promise<void> {
    const { watcher, world } = this.files();
    if (watcher?.drained) await within(world, HEARD_WITHIN_MS, watcher.drained());
  }
}

import { isDirectory, isFile } from '../../files/nodes.js';
import { type Stamped, Stamps } from '../../keylist/stamps.js';
import type { LocalItem } from '../local-source.js';
import type { Copier } from './copier.js';
import { isUnchanged, stampOf } from './likeness.js';

/** `unchanged` needs nothing more. Between the others a wrong guess only costs time. */
export type Foresight = 'unchanged' | 'read' | 'unread';

/** Looks at the items of a tree in their order, ahead of the sink, and compares them with the copy at `topIno`. */
export class Sieve {
  private readonly folders: ({ ino: number; stamped: Map<string, Stamped> } | null)[] = [];
  private readonly stamps: Stamps;

  constructor(
    private readonly copier: Copier,
    private readonly topIno: number | null,
  ) {
    this.stamps = new Stamps(copier.files.nodes.keyList);
  }

  foresee(item: LocalItem): Foresight {
    const folder = this.folders[item.depth - 1];
    if (isDirectory(item)) {
      const found = folder && this.copier.find(folder.ino, item.name);
      const ino = item.depth === 0 ? this.topIno : found && isDirectory(found) ? found.ino : null;
      this.folders[item.depth] = ino === null ? null : { ino, stamped: this.stamps.in(ino) };
    }
    if (!isFile(item) || item.repeats || item.depth === 0) return 'unread';
    if (!folder) return 'read';
    const stamped = item.linkId === 0 ? folder.stamped.get(item.name.toString('hex').toUpperCase()) : undefined;
    if (stamped) {
      const [ino, stamp, s, ns, usedBytes] = stamped;
      return stamp === stampOf({ s, ns }, item) && this.copier.passes(ino, usedBytes) ? 'unchanged' : 'read';
    }
    const found = this.copier.find(folder.ino, item.name);
    return found && isUnchanged(found, item) ? 'unread' : 'read';
  }
}

import type { Cell } from '../database.js';
import type { Watcher } from '../table.js';

const MAX_NAMES = 32_768;

export interface Target {
  readonly ino: number;
  readonly cookie: number;
}

interface Folder {
  /** By the name's bytes in Latin-1. Null for one that is known not to be there. */
  readonly names: Map<string, Target | null>;
  /** Whether a name that is not listed is not there either. */
  readonly isWhole: boolean;
}

/** The live names that were lately used. A name is asked for two or three times on the way to being made or removed. */
export class KnownNames implements Watcher {
  /** Grows with every change of the table. */
  changes = 0;
  private readonly folders = new Map<number, Folder>();
  private count = 0;

  /** Undefined if it is not known. */
  get(parent: number, name: string): Target | null | undefined {
    const folder = this.folders.get(parent);
    const target = folder?.names.get(name);
    return target === undefined && folder?.isWhole ? null : target;
  }

  note(parent: number, name: string, target: Target | null): void {
    if (++this.count > MAX_NAMES) this.forget();
    if (!this.folders.get(parent)?.names.set(name, target))
      this.folders.set(parent, { names: new Map([[name, target]]), isWhole: false });
  }

  noteEmpty(parent: number): void {
    if (++this.count > MAX_NAMES) this.forget();
    this.folders.set(parent, { names: new Map(), isWhole: true });
  }

  onChange(cells: readonly Cell[], removes: boolean): void {
    this.changes++;
    const parent = cells[0] as number;
    if (cells[2] !== 0 || !this.folders.has(parent)) return;
    const target = removes ? null : { ino: cells[4] as number, cookie: cells[5] as number };
    this.note(parent, (cells[1] as Buffer).toString('latin1'), target);
  }

  forget(): void {
    this.changes++;
    this.folders.clear();
    this.count = 0;
  }
}

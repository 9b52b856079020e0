import { Gate } from '../gate.js';
import { faultOf, type GetResult, MAX_LABEL_BYTES, type Space, type Store, StoreError, type Token } from '../store.js';
import { slotCountOf, tableKey } from './layout.js';
import { safeUnitCount } from './load.js';
import { countUsedSlots, deleteUnits, getUnit, putUnit } from './slots.js';
import { TableFile, tableErrorOf } from './table-file.js';

const PARALLEL_READS = 8;
/** Puts get their turn between batches. */
const DELETE_BATCH = 64;

/** A VAST table as a store. Each call opens the file afresh, and so notices growth and a lost disk. */
export class TableStore implements Store {
  private readonly reads = new Gate(PARALLEL_READS);
  private readonly changes = new Gate(1);
  private ownerKey: Buffer | null = null;
  /** Of the table whose label was last seen. Another table at the same path is not this store. */
  private labelledSalt: Buffer | null = null;
  /** By identity. Each stays open from its first write, so that a sync reports every failed write-back. */
  private readonly unflushed = new Map<string, TableFile>();
  private readonly syncs = new Set<Promise<void>>();
  private closed = false;

  constructor(private readonly path: string) {}

  bind(ownerKey: Buffer): void {
    this.ownerKey = Buffer.from(ownerKey);
  }

  readLabel(): Promise<Buffer | null> {
    return this.inspect(async ({ header }) => {
      if (header.label) this.labelledSalt = header.salt;
      return header.label;
    });
  }

  async writeLabel(label: Buffer): Promise<void> {
    if (label.length === 0 || label.length > MAX_LABEL_BYTES) {
      throw new StoreError('refused', `A label has 1 to ${MAX_LABEL_BYTES} bytes.`);
    }
    await this.change(async (file) => {
      if (!file.header.label) this.requireOwner(file);
      await file.save({ use: 'units', label });
      this.labelledSalt = file.header.salt;
    });
  }

  /** Also frees the table for another owner, or for secrets. */
  deleteLabel(): Promise<void> {
    return this.change(async (file) => {
      if (file.header.label) await file.save({ use: 'nothing', label: null, owner: null });
      this.labelledSalt = null;
    });
  }

  async put(token: Token, unit: Buffer): Promise<void> {
    const { ownerKey } = this;
    if (!ownerKey) {
      throw faultOf('refused', `The table ${this.path}`, `takes no unit without an owner key. Call bind first.`);
    }
    await this.change(async (file) => {
      this.requireSameTable(file);
      const { slotBytes, salt, owner } = file.header;
      if (unit.length > slotBytes) {
        const neededKiB = Math.ceil(unit.length / 1024);
        throw faultOf(
          'refused',
          `The table ${this.path}`,
          `has slots of ${slotBytes / 1024} KiB, too small for units of ${neededKiB} KiB. ` +
            `Create one with --unit-size ${neededKiB}K.`,
        );
      }
      this.requireOwner(file);
      if (!owner) {
        const check = tableKey(ownerKey, 'owner', salt);
        await file.save({ use: 'units', owner: { check, unitSizeBytes: unit.length } });
      }
      await putUnit(file, ownerKey, token, unit);
    });
  }

  get(token: Token, into: Buffer): Promise<GetResult> {
    return this.inspect((file) => {
      this.requireSameTable(file);
      return getUnit(file, token, into);
    });
  }

  async delete(tokens: readonly Token[]): Promise<void> {
    for (let first = 0; first < tokens.length; first += DELETE_BATCH) {
      await this.change((file) => {
        this.requireSameTable(file);
        return deleteUnits(file, tokens.slice(first, first + DELETE_BATCH));
      });
    }
  }

  async flush(): Promise<void> {
    for (const file of this.takeUnflushed()) {
      const sync = this.sync(file).finally(() => this.syncs.delete(sync));
      this.syncs.add(sync);
    }
    // An earlier flush may still be at work on writes that this one answers for.
    await Promise.all(this.syncs);
  }

  /** Counts only the slots within the safe load, each at the size of the units that it takes. */
  space(): Promise<Space | null> {
    return this.inspect(async (file) => {
      const { owner, slotBytes } = file.header;
      if (owner && !this.ownerKey) return null;
      const used = owner && this.ownerKey ? await countUsedSlots(file, this.ownerKey) : 0;
      const safe = safeUnitCount(slotCountOf(file.header));
      const unitSizeBytes = owner?.unitSizeBytes ?? slotBytes;
      return {
        totalBytes: safe * unitSizeBytes,
        freeBytes: Math.max(0, safe - used) * unitSizeBytes,
        device: `table ${file.identity}`,
      };
    });
  }

  async close(): Promise<void> {
    this.closed = true;
    this.reads.close();
    this.changes.close();
    await Promise.allSettled(this.takeUnflushed().map(({ handle }) => handle.close()));
  }

  private takeUnflushed(): TableFile[] {
    const files = [...this.unflushed.values()];
    this.unflushed.clear();
    return files;
  }

  private async sync(written: TableFile): Promise<void> {
    try {
      await written.handle.datasync().finally(() => written.handle.close());
      const present = await TableFile.open(this.path, 'read');
      await present.handle.close();
      if (present.identity !== written.identity) throw this.replaced();
    } catch (error) {
      throw tableErrorOf(error, this.path, 'write');
    }
  }

  private replaced(): StoreError {
    return faultOf('unavailable', `The table ${this.path}`, `has been replaced by another. Put the right one back.`);
  }

  private requireSameTable({ header }: TableFile): void {
    if (this.labelledSalt && !(header.label && header.salt.equals(this.labelledSalt))) throw this.replaced();
  }

  /** Owners cannot see each other's units, and would overwrite them. */
  private requireOwner({ header: { owner, salt } }: TableFile): void {
    if (!owner || (this.ownerKey && owner.check.equals(tableKey(this.ownerKey, 'owner', salt)))) return;
    throw faultOf(
      'refused',
      `The table ${this.path}`,
      `holds units under another key or passphrase. Use another table.`,
    );
  }

  private async load(file: TableFile): Promise<void> {
    if ((await file.load()).use !== 'secrets') return;
    throw faultOf(
      'refused',
      `The table ${this.path}`,
      `holds secrets, which units would overwrite. Use another table.`,
    );
  }

  private inspect<Result>(work: (file: TableFile) => Promise<Result>): Promise<Result> {
    const run = async (): Promise<Result> => {
      const file = await TableFile.open(this.path, 'read');
      try {
        await this.load(file);
        return await work(file);
      } finally {
        await file.handle.close();
      }
    };
    return this.reads.run(run).catch((error: unknown) => Promise.reject(tableErrorOf(error, this.path, 'read')));
  }

  private change(work: (file: TableFile) => Promise<void>): Promise<void> {
    const runLocked = async (file: TableFile): Promise<void> => {
      await this.load(file);
      await file.prepareToWrite();
      await work(file);
    };
    const run = async (): Promise<void> => {
      const file = await TableFile.open(this.path, 'write');
      let isKept = false;
      try {
        const unlock = await file.lock();
        await runLocked(file).finally(unlock);
        isKept = !this.closed && !this.unflushed.has(file.identity);
        if (isKept) this.unflushed.set(file.identity, file);
      } finally {
        if (!isKept) await file.handle.close();
      }
    };
    return this.changes.run(run).catch((error: unknown) => Promise.reject(tableErrorOf(error, this.path, 'write')));
  }
}

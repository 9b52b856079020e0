import { createHash, randomBytes } from 'node:crypto';
import { endOf, FIRST_SEGMENT_OFFSET } from '../../stores/table/layout.js';
import type { TableFile } from '../../stores/table/table-file.js';
import { isAllowedCost, type KdfCost, SALT_BYTES, stretch } from '../codec/passphrase.js';
import { ScarfsError } from '../errors.js';
import { realWorld, shuffle } from '../world.js';
import { CELL_BYTES, cellCountAt, placementsOf, SHARING, secretCapacity } from './placement.js';
import { type Edition, fromCells, toCells } from './shares.js';

interface Copy extends Edition {
  /** The size of the table that the copy was spread over. */
  readonly end: number;
  /** Only the cells that are whole. Any other may belong to another secret by now. */
  readonly cells: readonly number[];
}

function offsetOf(cell: number): number {
  return FIRST_SEGMENT_OFFSET + cell * CELL_BYTES;
}

async function readCell(file: TableFile, cell: number): Promise<Buffer> {
  const bytes = Buffer.alloc(CELL_BYTES);
  // A cell that cannot be read is one more damaged share.
  await file.read(bytes, offsetOf(cell));
  return bytes;
}

/** One secret in one table. The caller holds the table's lock. */
export class Tier {
  private constructor(
    readonly file: TableFile,
    private readonly secretKey: Buffer,
    private readonly cost: KdfCost,
    /** Oldest first. There are several only after an interrupted write. */
    private copies: readonly Copy[],
  ) {}

  /** `firstCost` applies if the table has held no secret yet. */
  static async find(file: TableFile, name: string, passphrase: string, firstCost: KdfCost): Promise<Tier> {
    const { use, salt, kdfCost, segmentEnds } = await file.load();
    if (use === 'units') {
      throw new ScarfsError(
        'failed',
        `The table ${file.path} is a store, and secrets would overwrite its units. Use another table.`,
      );
    }
    if (use === 'secrets' && !isAllowedCost(kdfCost)) {
      throw new ScarfsError('damaged', `The table ${file.path} is damaged: its KDF cost is out of bounds.`);
    }
    const cost = use === 'secrets' ? kdfCost : firstCost;
    const nameSalt = createHash('sha256').update('scarfs/1 secret salt\0').update(salt).update(name.normalize('NFC'));
    const secretKey = await stretch(passphrase, nameSalt.digest().subarray(0, SALT_BYTES), cost);
    const copies: Copy[] = [];
    for (const end of segmentEnds) {
      for (const cells of placementsOf(secretKey, cellCountAt(end))) {
        const found = await fromCells(secretKey, await Promise.all(cells.map((cell) => readCell(file, cell))));
        if (found) copies.push({ ...found, end, cells: cells.filter((_, index) => found.intact.includes(index)) });
      }
    }
    return new Tier(
      file,
      secretKey,
      cost,
      copies.sort((left, right) => left.serial - right.serial),
    );
  }

  get latest(): Edition | undefined {
    return this.copies.at(-1);
  }

  /** Whether it holds this edition and no other, whole and spread over all of the table. */
  holdsWhole({ serial }: Edition): boolean {
    const [copy, another] = this.copies;
    return (
      !another &&
      copy?.serial === serial &&
      copy.cells.length === SHARING.shares &&
      copy.end === endOf(this.file.header)
    );
  }

  /** Throws if `write` would be refused. */
  async prepareToWrite(): Promise<void> {
    await this.file.prepareToWrite();
    const { header, path } = this.file;
    if (!this.latest && header.secretCount >= secretCapacity(endOf(header))) {
      throw new ScarfsError(
        'full',
        `The table ${path} has taken as many secrets as is safe (${header.secretCount}, deleted ones included). ` +
          `Make it larger with "scarfs table grow ${path} --size SIZE".`,
      );
    }
  }

  /** The new copy is durable before an old one is touched. */
  async write(edition: Edition): Promise<void> {
    const { file } = this;
    await this.prepareToWrite();
    if (!this.latest) await file.save({ use: 'secrets', kdfCost: this.cost, secretCount: file.header.secretCount + 1 });
    // Half overwritten, a stale copy could hide behind the new one and come back after a delete.
    await this.scramble(this.copies.slice(0, -1));
    const end = endOf(file.header);
    const overlap = (cells: number[]): number =>
      cells.filter((cell) => this.copies.at(-1)?.cells.includes(cell)).length;
    const placements = shuffle(realWorld, placementsOf(this.secretKey, cellCountAt(end)));
    const [cells] = placements.sort((left, right) => overlap(left) - overlap(right));
    if (!cells) throw new ScarfsError('full', `The table ${file.path} is too small for secrets. Grow it.`);
    for (const [index, bytes] of (await toCells(this.secretKey, edition)).entries()) {
      await file.write(bytes, offsetOf(cells[index] as number));
    }
    await file.handle.datasync();
    await this.scramble(this.copies.slice(-1), cells);
    this.copies = [{ ...edition, end, cells }];
  }

  /** Oldest first, so that an interruption cannot bring an earlier edition back. */
  async erase(): Promise<void> {
    await this.scramble(this.copies);
    this.copies = [];
  }

  private async scramble(copies: readonly Copy[], spared: readonly number[] = []): Promise<void> {
    for (const { cells } of copies) {
      for (const cell of cells) {
        if (!spared.includes(cell)) await this.file.write(randomBytes(CELL_BYTES), offsetOf(cell));
      }
      await this.file.handle.datasync();
    }
  }
}

import { createHash, randomBytes } from 'node:crypto';
import { endOf, FIRST_SEGMENT_OFFSET } from '../../stores/table/layout.js';
import type { TableFile } from '../../stores/table/table-file.js';
import { describeCost, isAllowedCost, type KdfCost, SALT_BYTES, stretch, workOf } from '../codec/passphrase.js';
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

const CELLS_AT_ONCE = 4096;

function offsetOf(cell: number): number {
  return FIRST_SEGMENT_OFFSET + cell * CELL_BYTES;
}

async function readCell(file: TableFile, cell: number): Promise<Buffer> {
  const bytes = Buffer.alloc(CELL_BYTES);
  // A cell that cannot be read is one more damaged share.
  await file.read(bytes, offsetOf(cell));
  return bytes;
}

/** Reads the table from end to end, so that whoever watches it does not see which cells were wanted. */
async function readUnseen(file: TableFile, wanted: readonly number[]): Promise<Map<number, Buffer>> {
  const [cells, count] = [new Map<number, Buffer>(), cellCountAt(endOf(file.header))];
  for (let first = 0; first < count; first += CELLS_AT_ONCE) {
    const bytes = Buffer.alloc(Math.min(CELLS_AT_ONCE, count - first) * CELL_BYTES);
    await file.read(bytes, offsetOf(first));
    for (const cell of wanted.filter((one) => one >= first && one < first + CELLS_AT_ONCE))
      cells.set(cell, Buffer.from(bytes.subarray((cell - first) * CELL_BYTES, (cell - first + 1) * CELL_BYTES)));
  }
  return cells;
}

/** The cost that a loaded table's header states. Null if it has held no secret yet. */
export function statedCost({ header: { use, kdfCost }, path }: TableFile): KdfCost | null {
  if (use === 'units') {
    throw new ScarfsError(
      'failed',
      `The table ${path} is a store, and secrets would overwrite its units. Use another table.`,
    );
  }
  if (use === 'secrets' && !isAllowedCost(kdfCost)) {
    throw new ScarfsError('damaged', `The table ${path} is damaged: its KDF cost is out of bounds.`);
  }
  return use === 'secrets' ? kdfCost : null;
}

/** One secret in one table. The caller holds the table's lock. */
export class Tier {
  private constructor(
    readonly file: TableFile,
    private readonly secretKey: Buffer,
    private readonly cost: KdfCost,
    /** What another table that was given states, if that is more. Anybody could have lowered this one's. */
    private readonly higherCost: KdfCost | null,
    /** Oldest first. There are several only after an interrupted write. */
    private copies: readonly Copy[],
  ) {}

  /** `firstCost` applies if the table has held no secret yet, and `highest` is the most that any table given states. */
  static async find(
    file: TableFile,
    name: string,
    passphrase: string,
    firstCost: KdfCost,
    highest: KdfCost | undefined,
  ): Promise<Tier> {
    const own = statedCost(file) ?? firstCost;
    const higher = highest && workOf(highest) > workOf(own) ? highest : null;
    const [cost, higherCost] = higher && !statedCost(file) ? [higher, null] : [own, higher];
    return Tier.read(file, name, passphrase, cost, higherCost);
  }

  /** What was put into the table before its cost was lowered, if it was. */
  async beforeLowering(name: string, passphrase: string): Promise<Tier[]> {
    return this.higherCost ? [await Tier.read(this.file, name, passphrase, this.higherCost, null)] : [];
  }

  private static async read(
    file: TableFile,
    name: string,
    passphrase: string,
    cost: KdfCost,
    higherCost: KdfCost | null,
  ): Promise<Tier> {
    const { salt, segmentEnds } = file.header;
    const nameSalt = createHash('sha256').update('scarfs/1 secret salt\0').update(salt).update(name.normalize('NFC'));
    const secretKey = await stretch(passphrase, nameSalt.digest().subarray(0, SALT_BYTES), cost);
    const copies: Copy[] = [];
    const placements = segmentEnds.flatMap((end) =>
      placementsOf(secretKey, cellCountAt(end)).map((cells) => ({ end, cells })),
    );
    const unseen =
      higherCost &&
      (await readUnseen(
        file,
        placements.flatMap(({ cells }) => cells),
      ));
    for (const { end, cells } of placements) {
      const found = await fromCells(
        secretKey,
        await Promise.all(cells.map((cell) => unseen?.get(cell) ?? readCell(file, cell))),
      );
      if (found) copies.push({ ...found, end, cells: cells.filter((_, index) => found.intact.includes(index)) });
    }
    return new Tier(
      file,
      secretKey,
      cost,
      higherCost,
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
    const { header, path } = this.file;
    // A copy that is there already lets anybody test guesses at this cost.
    if (this.higherCost && !this.latest) {
      throw new ScarfsError(
        'failed',
        `The table ${path} states a KDF cost of ${describeCost(this.cost)}, and another ${describeCost(this.higherCost)}. ` +
          'It may have been lowered to make your passphrase cheap to guess, so the secret is not written to it. Use a new table.',
      );
    }
    await this.file.prepareToWrite();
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

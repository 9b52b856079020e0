import { isKind } from '../errors.js';
import { SPARSE_SHARE } from '../keylist/queues.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import type { Replica } from '../replica/replica.js';
import type { Context } from '../stripes/context.js';
import type { Admission } from '../stripes/writing/admission.js';
import { Serial } from '../turns.js';
import type { Pace } from './bulk-moves.js';
import { movable } from './movable.js';
import type { Mover } from './mover.js';
import { REPACK_BYTES } from './repacking/repack.js';

/** Merging is put off until it frees this many stripes, so that a few small packs stay where they are. */
const MIN_GAIN_STRIPES = 4;

/** What a merge may write into the room that is kept for making room. */
const RESERVE_STRIPES = 2;
const MAX_MERGED_STRIPES = 256;
const TIGHT_SHARE = 1 / 16;
/** A small merge of full stripes frees none, but leaves an emptier one for the next. */
const MAX_FRUITLESS_MERGES = 16;

interface Merge {
  readonly ids: readonly number[];
  readonly liveBytes: number;
  readonly minUnits: number;
  readonly usesReserve: boolean;
}

/** What one compaction carries from merge to merge. */
interface Course {
  /** The most of a stripe that may be alive. */
  share: number;
  /** A quota is not announced. Once one has been met, only the room that these merges have made is certain. */
  certainBytes: number;
  fruitless: number;
}

export interface CompactorParts {
  readonly admission: Pick<Admission, 'freeBytes' | 'measure' | 'pendingBytes' | 'totalBytes'>;
  readonly mover: Pick<Mover, 'merge'>;
  readonly replica: Pick<Replica, 'behind' | 'commitAndCollect' | 'isStuck'>;
}

/** Decides which stripes to merge to give room back. */
export class Compactor {
  /** Two merges at once would take the same stripes, and the reserve twice. */
  private readonly turns = new Serial();

  constructor(
    private readonly context: Context,
    private readonly parts: CompactorParts,
  ) {}

  /** Merges stripes that are less than half alive, and fuller ones too if the pool is nearly full. */
  async compact(pace: Pace): Promise<void> {
    const course: Course = { share: 1 / 2, certainBytes: Number.POSITIVE_INFINITY, fruitless: 0 };
    while (course.fruitless < MAX_FRUITLESS_MERGES) {
      pace.signal?.throwIfAborted();
      if (!(await this.turns.run(() => this.mergeNext(course)))) return;
      await this.unlessStuck(pace.betweenBatches?.());
    }
  }

  /** The room that a nearly full pool would get by merging, if the stores that are away were there. */
  heldBackBytes(): number {
    const { keyList, capacityBytes, pool } = this.context;
    if (pool.troubled().length === 0 || !this.isTight()) return 0;
    const mayMove = movable(this.context, ({ takesRecords }) => takesRecords);
    const rows = keyList.sparse.worthMerging(capacityBytes, SPARSE_SHARE, MIN_GAIN_STRIPES, (id) => !mayMove(id));
    return rows.reduce((sum, { liveBytes }) => sum + capacityBytes - liveBytes, 0);
  }

  /** False if there is nothing to merge now. */
  private async mergeNext(course: Course): Promise<boolean> {
    const { capacityBytes, pool } = this.context;
    const { admission, replica } = this.parts;
    if (pool.hasFullHolder) admission.measure();
    if (replica.isStuck) course.certainBytes = 0;
    if (course.certainBytes < REPACK_BYTES || this.isTight()) course.share = SPARSE_SHARE;
    const merge = this.plan(Math.min(REPACK_BYTES, course.certainBytes, admission.freeBytes()), course.share);
    if (!merge) return false;
    const gain = merge.ids.length - Math.ceil(merge.liveBytes / capacityBytes);
    const fitted = await this.carryOut(merge);
    course.fruitless = fitted && gain > 0 ? 0 : course.fruitless + 1;
    course.certainBytes = fitted ? course.certainBytes + gain * capacityBytes : 0;
    if (course.share === SPARSE_SHARE || !fitted || this.isTight()) {
      await this.unlessStuck(replica.commitAndCollect());
      await pool.probeAll();
      admission.measure();
    }
    return true;
  }

  /** Writes that wait may need the room of several merges. */
  private async unlessStuck(commit: Promise<unknown> | undefined): Promise<void> {
    await commit?.catch((error: unknown) => {
      if (!isKind(error, 'full') || !this.parts.replica.isStuck) throw error;
    });
  }

  /** The emptiest stripes whose live bytes fit `freeBytes`, or the reserve. Null if there is nothing to do now. */
  private plan(freeBytes: number, share: number): Merge | null {
    const { keyList, capacityBytes, pool, coding } = this.context;
    const usesReserve = freeBytes < RESERVE_STRIPES * capacityBytes;
    const takes = (holder: Holder): boolean => (usesReserve ? holder.takesRecords : holder.writable);
    const minUnits = Math.min(
      coding.n,
      pool.countDomains([...pool.holders.values()].filter((one) => takes(one) && pool.isStaying(one))),
    );
    if (minUnits < quorumOf(coding) || (usesReserve && !this.mayUseReserve())) return null;
    const ids: number[] = [];
    let liveBytes = 0;
    for (const row of keyList.sparse.worthMerging(
      capacityBytes,
      share,
      MIN_GAIN_STRIPES,
      movable(this.context, takes),
    )) {
      if (liveBytes + row.liveBytes > Math.max(freeBytes, RESERVE_STRIPES * capacityBytes)) break;
      liveBytes += row.liveBytes;
      if (ids.push(row.stripe) === MAX_MERGED_STRIPES) break;
    }
    return ids.length > 0 ? { ids, liveBytes, minUnits, usesReserve } : null;
  }

  /** False if it did not fit, and a smaller one may. */
  private async carryOut({ ids, minUnits, usesReserve }: Merge): Promise<boolean> {
    const { extents, sparse } = this.context.keyList;
    try {
      await this.parts.mover.merge(ids, { minUnits, usesReserve });
    } catch (error) {
      if (isKind(error, 'full') && !usesReserve) return false;
      if (!isKind(error, 'unreadable')) throw error;
    }
    // A stripe that could not be read is listed again only if it loses more bytes.
    for (const id of ids) {
      sparse.remove(id);
      if (extents.liveBytes(id) > 0) extents.touched.delete(id);
    }
    return true;
  }

  private isTight(): boolean {
    const { admission } = this.parts;
    const leastBytes = Math.max(RESERVE_STRIPES * this.context.capacityBytes, TIGHT_SHARE * admission.totalBytes());
    return admission.freeBytes() < leastBytes;
  }

  /** The reserve is enough for one merge and its cut, so a cut that can be made without the merge goes first. */
  private mayUseReserve(): boolean {
    const { admission, replica } = this.parts;
    return replica.isStuck || (!replica.behind && admission.pendingBytes === 0);
  }
}

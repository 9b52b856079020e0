import type { Placement } from '../keylist/stripes.js';
import { Role } from '../keylist/stripes.js';
import type { Holder } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { BlobWriter } from './blob.js';
import type { Segment } from './head.js';

/** A `coded` checkpoint is spread over all keepers, as an earlier scarfs wrote them, and takes 1/k of the room. */
export type CutKind = 'delta' | 'checkpoint' | 'coded';

/** Writes one segment of the replica, as a whole copy on each of some keepers unless it is coded. */
export class SegmentWriter {
  readonly id: number;
  readonly blob: BlobWriter;
  /** By link. One that has missed a stripe is sent no more. */
  private readonly copies: (Holder | undefined)[];

  constructor(
    context: Context,
    scatter: Pick<Scatter, 'batch' | 'put'>,
    holders: readonly Holder[],
    private readonly kind: CutKind,
  ) {
    const { keyList, world, coding } = context;
    this.id = keyList.counters.stripe++;
    this.copies = [...holders];
    const geometry = { k: kind === 'coded' ? coding.k : 1, n: holders.length, unitSizeBytes: coding.unitSizeBytes };
    const shipment = {
      geometry,
      copies: this.copies,
      usesReserve: true,
      sparesBallast: kind === 'delta',
      minUnits: kind === 'coded' ? holders.length : 0,
    };
    const record = (placement: Placement, sizeBytes: number): Placement => {
      const id = keyList.counters.stripe++;
      keyList.stripes.put({
        ...placement,
        id,
        role: Role.replica,
        owner: this.id,
        sizeBytes,
        writtenMs: context.clockMs(),
      });
      for (const link of this.copies.keys()) if ((placement.holders[link] ?? 0) <= 0) this.copies[link] = undefined;
      return placement;
    };
    // All the stripes of a blob have one key, so it is drawn as late as can be.
    let locationKey: Buffer | undefined;
    let continues = false;
    const store = async (plain: Buffer): Promise<Placement> => {
      locationKey ??= world.randomBytes(32);
      const putting = scatter.put({ ...shipment, locationKey, plain, continues }, (placement) =>
        record(placement, plain.length),
      );
      const placement = await scatter.batch.hurrying(putting);
      continues = true;
      return placement;
    };
    this.blob = new BlobWriter(geometry, store, context.guards.batchStripes);
  }

  /** Those that have all that was written. */
  get holders(): Holder[] {
    return this.copies.filter((holder) => holder !== undefined);
  }

  async finish(): Promise<Segment> {
    if (this.kind === 'coded') return { ...(await this.blob.finishBare()), id: this.id };
    const [ref, spare] = await this.blob.finish();
    return { ...ref, id: this.id, copies: { holders: this.copies.map((holder) => holder?.id ?? 0), spare } };
  }
}

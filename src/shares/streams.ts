import { clip, endOf } from '../keylist/extent.js';
import { Role } from '../keylist/stripes.js';
import type { Context } from '../stripes/context.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { encodePiece } from './pieces.js';

const BYTES_AT_ONCE = 12 * 1024 * 1024;
const PIECES_AT_ONCE = 512;
const END = Number.MAX_SAFE_INTEGER;

/**
 * Writes, lists and drops the streams of shares. Their extents are born before every snapshot and
 * bypass the versions, so that no snapshot keeps them and no restore touches them.
 */
export class Streams {
  constructor(
    private readonly context: Context,
    private readonly scatter: Scatter,
  ) {}

  newStream(): number {
    return -this.context.keyList.counters.stripe++;
  }

  /** Stores the bytes durably, and returns their number. Each part is copied before the next is asked for. */
  async write(stream: number, parts: AsyncIterable<Buffer> | Iterable<Buffer>, usesReserve = false): Promise<number> {
    const { coding, capacityBytes } = this.context;
    const width = Math.min(16, Math.ceil(BYTES_AT_ONCE / capacityBytes));
    const underWay: Promise<unknown>[] = [];
    const finishOne = async (): Promise<void> => {
      const failure = await this.scatter.batch.hurrying(underWay.shift() as Promise<unknown>);
      if (failure) throw failure;
    };
    let [buffer, filled, start] = [Buffer.allocUnsafe(capacityBytes), 0, 0];
    const send = async (): Promise<void> => {
      const shipment = { plain: buffer.subarray(0, filled), geometry: coding, usesReserve };
      underWay.push(this.store(stream, start, shipment).catch((error: unknown) => error));
      [buffer, filled, start] = [Buffer.allocUnsafe(capacityBytes), 0, start + filled];
      if (underWay.length >= width) await finishOne();
    };
    try {
      for await (const part of parts) {
        for (let done = 0; done < part.length; ) {
          const copied = part.copy(buffer, filled, done);
          done += copied;
          filled += copied;
          if (filled === capacityBytes) await send();
        }
      }
      if (filled > 0) await send();
      while (underWay.length > 0) await finishOne();
      return start;
    } finally {
      await this.scatter.batch.hurrying(Promise.all(underWay));
    }
  }

  /** The encoded pieces of a stream, in order. Its stripes may move between one part and the next. */
  *pieces(stream: number): Generator<Buffer> {
    const { extents, stripes } = this.context.keyList;
    for (let position = 0, more = true; more; ) {
      const page: Buffer[] = [];
      for (const whole of extents.within(stream, position, END)) {
        const { stripe: id, at, length } = clip(whole, position, END);
        const stripe = stripes.get(id);
        if (!stripe?.iv) throw new Error('a stream points to a stripe that is not in the pool');
        position = endOf(whole);
        if (page.push(encodePiece({ ...stripe, iv: stripe.iv, at, length })) === PIECES_AT_ONCE) break;
      }
      more = page.length === PIECES_AT_ONCE;
      yield Buffer.concat(page);
    }
  }

  countPieces(stream: number): number {
    return this.context.keyList.extents.countOf(stream);
  }

  drop(stream: number): void {
    this.context.keyList.extents.removeOfStream(stream);
  }

  private store(
    stream: number,
    start: number,
    shipment: { plain: Buffer; geometry: Context['coding']; usesReserve: boolean },
  ): Promise<void> {
    const { keyList, world } = this.context;
    const { length } = shipment.plain;
    return this.scatter.put({ ...shipment, locationKey: world.randomBytes(32), isShared: true }, (placement) => {
      const id = keyList.counters.stripe++;
      keyList.stripes.put({
        ...placement,
        id,
        role: Role.own,
        owner: stream,
        sizeBytes: length,
        writtenMs: this.context.clockMs(),
      });
      keyList.extents.addToStream(stream, { start, length, stripe: id, at: 0, pieceKey: null, skipBytes: 0 });
    });
  }
}

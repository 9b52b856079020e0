import { shareId } from '../codec/keys.js';
import { encodeValue } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { Share, ShareList } from '../keylist/shares.js';
import type { Publisher } from '../replica/publisher.js';
import type { Context } from '../stripes/context.js';
import type { Scatter } from '../stripes/writing/scatter.js';
import { Digester, digestOf } from './digests.js';
import { editionRecord, MAX_PINNED_PIECES, PIN_BYTES } from './pieces.js';
import { SharePins } from './share-pins.js';
import { Streams } from './streams.js';

const needsIndex = ({ indexed, movedCut }: Share): boolean => !indexed || movedCut !== null;

/**
 * A share's stripes are the volume's own, and move like any others. Each time they have, a new edition
 * of its index goes into the next cut and is then pinned. Until that is done the collector keeps the old units.
 */
export class Shares {
  readonly pins: SharePins;
  private readonly streams: Streams;
  private readonly list: ShareList;

  constructor(
    private readonly context: Context,
    scatter: Scatter,
    publisher: Publisher,
  ) {
    this.pins = new SharePins(context, publisher);
    this.streams = new Streams(context, scatter);
    this.list = context.keyList.shares;
  }

  /** Whether a commit has anything to do for them. */
  get due(): boolean {
    return this.list.all().some(([, share]) => needsIndex(share)) || this.pins.due;
  }

  /** Stores an archive and returns the share's id. It can be fetched after the next commit. */
  async add(path: string, archive: AsyncIterable<Buffer>): Promise<string> {
    const { keyList, world, coding } = this.context;
    const stream = this.streams.newStream();
    const digester = new Digester();
    const sizeBytes = await this.streams.write(stream, digester.pass(archive)).catch((error: unknown) => {
      this.streams.drop(stream);
      throw error;
    });
    const key = world.randomBytes(32);
    const { contents } = digester;
    const fits = PIN_BYTES + contents.blockDigests.length <= coding.unitSizeBytes;
    this.list.set(shareId(key), {
      key: key.toString('hex'),
      path,
      createdMs: world.nowMs(),
      sizeBytes,
      digest: digestOf(contents).toString('base64'),
      blockDigests: fits ? contents.blockDigests.toString('base64') : undefined,
      streams: [stream],
      edition: 0,
      record: '',
      editionCut: 0,
      indexed: false,
      movedCut: null,
      heldCut: keyList.counters.cut,
      pinnedOn: [],
    });
    return shareId(key);
  }

  /** One step, so that a crash leaves the share whole or all of it queued for deletion. */
  remove(id: string): void {
    const share = this.list.require(id);
    this.list.remove(id);
    for (const stream of share.streams) this.streams.drop(stream);
    this.pins.retire(share);
  }

  /** Drops the archives whose writing a crash cut short. */
  sweepAfterCrash(): void {
    const known = new Set(this.list.all().flatMap(([, { streams }]) => streams));
    for (const stream of this.context.keyList.extents.streams()) if (!known.has(stream)) this.streams.drop(stream);
  }

  /** Makes the editions that are due, and says whether there were any. One that fails waits for the next commit. */
  async index(): Promise<boolean> {
    const ids = this.context.poolTakesRecords
      ? this.list.names().filter((id) => needsIndex(this.list.require(id)))
      : [];
    for (const id of ids) {
      await this.indexOne(id).catch((error: unknown) => {
        if (!(error instanceof ScarfsError) || this.context.keyList.database.failure) throw error;
        this.context.log(`The index of share ${id} cannot be written. ${error.message}`);
      });
    }
    return ids.length > 0;
  }

  private async indexOne(id: string): Promise<void> {
    const { list, streams } = this;
    const before = list.get(id);
    if (!before) return;
    list.update(id, { indexed: false, movedCut: null, heldCut: before.heldCut ?? before.movedCut }, 'chore');
    const chain = before.streams.slice(0, 1);
    try {
      for (let top = chain[0] as number; streams.countPieces(top) > MAX_PINNED_PIECES && list.get(id); ) {
        const pieces = streams.pieces(top);
        top = streams.newStream();
        chain.push(top);
        // Listed at once, so that a move of its stripes is noticed.
        list.update(id, { streams: [...list.require(id).streams, top] }, 'chore');
        await streams.write(top, pieces, true);
      }
      if (list.get(id)) this.adopt(id, chain);
    } finally {
      const share = list.get(id);
      const unused = share?.indexed ? [] : chain.slice(1);
      list.update(id, { streams: share?.streams.filter((stream) => !unused.includes(stream)) }, 'chore');
      for (const stream of unused) streams.drop(stream);
    }
  }

  private adopt(id: string, chain: readonly number[]): void {
    const old = this.list.require(id);
    const pieces = Buffer.concat([...this.streams.pieces(chain.at(-1) as number)]);
    const next: Share = {
      ...old,
      streams: chain,
      edition: old.edition + 1,
      record: encodeValue(editionRecord({ sizeBytes: old.sizeBytes, levels: chain.length - 1, pieces })).toString(
        'base64',
      ),
      editionCut: this.context.keyList.counters.cut,
      indexed: true,
      pinnedOn: [],
    };
    this.list.set(id, next, 'chore');
    this.pins.retire(old, next);
    for (const stream of old.streams) if (!chain.includes(stream)) this.streams.drop(stream);
  }
}

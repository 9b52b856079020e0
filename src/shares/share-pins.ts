import type { Token } from '../../stores/store.js';
import { encodeValue, Fields } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import type { Share } from '../keylist/shares.js';
import { quorumOf } from '../pool/coding.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import { trailPins, type WantedPin } from '../replica/pins.js';
import type { Publisher } from '../replica/publisher.js';
import type { Trail } from '../replica/trail.js';
import { RADIX, sealPin, search, tokenOf } from '../replica/trail.js';
import type { Context } from '../stripes/context.js';
import { inParallel } from '../turns.js';
import type { Edition } from './pieces.js';
import { editionRecord, readEdition, shareTrail } from './pieces.js';

const SHARES_AT_ONCE = 8;

function editionOf({ record, blockDigests }: Share): Edition {
  const edition = readEdition(Fields.of(Buffer.from(record, 'base64'), 'The key-list'));
  return blockDigests ? { ...edition, blockDigests: Buffer.from(blockDigests, 'base64') } : edition;
}

const trailOf = ({ key }: Share): Trail => shareTrail(Buffer.from(key, 'hex'));

function pinsOf(share: Share): WantedPin[] {
  return share.edition === 0 ? [] : trailPins(trailOf(share), share.edition, () => editionRecord(editionOf(share)));
}

/** An earlier scarfs leaves the digests out of a pin. */
function isRight(says: Edition, share: Share): boolean {
  const right = editionOf(share);
  return encodeValue(editionRecord({ blockDigests: right.blockDigests, ...says })).equals(
    encodeValue(editionRecord(right)),
  );
}

export function pinTokens(share: Share, holder: Holder): Token[] {
  return pinsOf(share).map((pin) => tokenOf(pin, holder));
}

/**
 * Keeps the pins of shares on the keepers. An edition is put only once a confirmed cut holds it, so the
 * key-list names every pin that can exist, even after `recover`, and none has to be searched for.
 */
export class SharePins {
  constructor(
    private readonly context: Context,
    private readonly publisher: Publisher,
  ) {}

  get due(): boolean {
    return this.context.keyList.shares.all().some(([, share]) => share.heldCut !== null || this.owed(share).length > 0);
  }

  /** Must not run while a cut is made: a pin must not arrive after the cut that lets it be deleted. */
  async publish(): Promise<void> {
    const { keyList, pool, coding } = this.context;
    await inParallel(keyList.shares.names(), SHARES_AT_ONCE, async (id) => {
      const share = keyList.shares.get(id);
      if (!share?.indexed || !this.isInPool(share)) return;
      await Promise.all(this.owed(share).map((holder) => this.put(id, share, holder).catch(ignoreStoreError)));
      const holders = (keyList.shares.get(id)?.pinnedOn ?? []).flatMap((one) => pool.holders.get(one) ?? []);
      if (pool.countDomains(holders) >= quorumOf(coding)) keyList.shares.update(id, { heldCut: null }, 'quiet');
    });
  }

  /** Queues for deletion the pins of `old` that `next` does not have. */
  retire(old: Share, next?: Share): void {
    const kept = next ? pinsOf(next) : [];
    for (const pin of pinsOf(old)) {
      if (kept.some(({ level, number }) => level === pin.level && number === pin.number)) continue;
      for (const holder of this.context.pool.holders.values())
        this.context.discardUnit(holder.id, tokenOf(pin, holder));
    }
  }

  /** Reads every pin, and returns how many are missing or false. The next commit puts the missing ones again. */
  async verify(repairs: boolean): Promise<number> {
    const { keyList, pool } = this.context;
    let bad = 0;
    await inParallel(keyList.shares.all(), SHARES_AT_ONCE, async ([id, share]) => {
      const check = async (holder: Holder): Promise<void> => {
        const forged = await this.findForged(id, holder, repairs);
        bad += forged;
        if ((await this.lacking(share, holder)).length === 0) return;
        await holder.check();
        const now = keyList.shares.get(id);
        if (now?.edition !== share.edition) return;
        bad++;
        keyList.shares.update(id, { pinnedOn: now.pinnedOn.filter((one) => one !== holder.id) }, 'quiet');
      };
      const owing = pool.keepers().filter((holder) => holder.readable && !holder.hold && share.heldCut === null);
      await Promise.all(owing.map((holder) => check(holder).catch(ignoreStoreError)));
    });
    return bad;
  }

  /** Takes the pins off a holder that has left the pool, as far as it answers. */
  async clear(holder: Holder): Promise<void> {
    const { incarnation } = holder;
    const tokens = this.context.keyList.shares.all().flatMap(([, share]) => pinTokens(share, holder));
    if (tokens.length > 0 && !holder.hold)
      await holder
        .delete(tokens)
        .then(() => holder.flush(incarnation))
        .catch(ignoreStoreError);
  }

  /** After a store was put back to an older state. */
  distrust(): void {
    const { shares } = this.context.keyList;
    for (const id of shares.names()) shares.update(id, { pinnedOn: [] }, 'quiet');
  }

  private isInPool({ editionCut }: Share): boolean {
    const { publisher } = this;
    return publisher.upToDate && !publisher.superseded && editionCut <= publisher.watch.confirmed.cut;
  }

  private owed({ pinnedOn }: Share): Holder[] {
    return this.context.pool.keepers().filter((holder) => holder.takesRecords && !pinnedOn.includes(holder.id));
  }

  /** Counts the pins that claim a later edition than there is, and with `deletes` takes them away. */
  private async findForged(id: string, holder: Holder, deletes: boolean): Promise<number> {
    const { keyList, coding } = this.context;
    const before = keyList.shares.get(id);
    // An outdated view lacks the later editions.
    if (!before || this.publisher.watch.poolIsAhead) return 0;
    const pins = await search(holder, trailOf(before), coding.unitSizeBytes, { lenient: true });
    const edition = keyList.shares.get(id)?.edition ?? Number.POSITIVE_INFINITY;
    const forged = pins
      .filter(({ level, number }) => number > Math.floor(edition / RADIX ** level))
      .sort((a, b) => a.level - b.level);
    for (const pin of deletes ? forged : []) await holder.delete([tokenOf(pin, holder)]);
    return forged.length;
  }

  /** `occupied` says that something else is in the pin's place. */
  private async lacking(share: Share, holder: Holder): Promise<{ pin: WantedPin; occupied: boolean }[]> {
    const lacking: { pin: WantedPin; occupied: boolean }[] = [];
    for (const pin of pinsOf(share)) {
      try {
        const found = await this.publisher.pins.get(holder, pin);
        const record = found?.record;
        if (!record || (pin.level === 0 && !isRight(readEdition(record), share)))
          lacking.push({ pin, occupied: !!found });
      } catch (error) {
        // Whoever has the capability can seal anything, and that must not stop the volume.
        if (!(error instanceof ScarfsError)) throw error;
        lacking.push({ pin, occupied: true });
      }
    }
    return lacking;
  }

  private async put(id: string, share: Share, holder: Holder): Promise<void> {
    const { keyList, coding, world } = this.context;
    const { incarnation } = holder;
    for (const { pin, occupied } of await this.lacking(share, holder)) {
      if (occupied) await holder.delete([tokenOf(pin, holder)]);
      await holder.put(...sealPin(holder, pin, pin.record(holder), coding.unitSizeBytes, world));
    }
    await holder.flush(incarnation);
    keyList.shares.update(id, { pinnedOn: [...(keyList.shares.get(id)?.pinnedOn ?? []), holder.id] }, 'quiet');
  }
}

import type { Token } from '../../stores/store.js';
import { fromHex, maskWithLocationKey, tokenChain } from '../codec/keys.js';
import { isKind } from '../errors.js';
import type { ExtentRow } from '../keylist/extent.js';
import { ANYWHERE, type GarbageRow, NEVER_NAMED, OF_REPLICA } from '../keylist/queues.js';
import { type Change, rowOf, SHAPES } from '../keylist/schema.js';
import { isStream } from '../keylist/shares.js';
import { type Stripe, stripeOf } from '../keylist/stripes.js';
import type { Ballast } from '../pool/ballast.js';
import { ignoreStoreError } from '../pool/holder.js';
import { type Context, tokensOf } from '../stripes/context.js';
import type { BlobRef, BlobSource } from './blob.js';
import type { Collector } from './collector.js';
import { type Cut, cutNameOf, headsIn, headTrail } from './head.js';
import type { Publisher } from './publisher.js';
import { mayLackBallast } from './recovery/incomplete-copy.js';
import { scanCut } from './recovery/load.js';
import { search } from './trail.js';

/** How many of each holder's are looked at. Tokens are random, so they are a fair sample. */
const UNITS_AT_ONCE = 16_384;

export interface JettisonParts {
  readonly ballast: Pick<Ballast, 'isLaid'>;
  readonly collector: Pick<Collector, 'run'>;
  readonly publisher: Pick<Publisher, 'cut' | 'hasTerm' | 'superseded' | 'watch'>;
}

/** By token, in hex. */
type Units = Map<string, GarbageRow>;

const nameOf = (token: Token): string => token.toString('hex');

/** The k units that stay. They are the same each time, and each holder has its turn to be spared. */
function keptLinks({ id, k, n, holders }: Stripe): number[] {
  const held = [...holders.keys()].filter((link) => link < n && (holders[link] ?? 0) > 0);
  held.sort((a, b) => (holders[a] ?? 0) - (holders[b] ?? 0));
  return held.filter((_, place) => (place + id) % held.length < k);
}

/**
 * Makes room for a cut by deleting garbage ahead of it. What a lost machine had put, and no head names, may have taken the
 * ballast's room. In a pool that an earlier scarfs has filled, where no ballast could be laid, all that no head names goes,
 * and so do the units of stripes whose files have been deleted. While the drive has any file, k of each stay, since that
 * file may be the successor of one of these and exist only in the journal.
 */
export class Jettison {
  /** The garbage in which nothing more was found. */
  private exhausted = '';

  constructor(
    private readonly context: Context,
    private readonly parts: JettisonParts,
  ) {}

  /** Call before each cut. */
  watchBallast(): void {
    const { keyList } = this.context;
    const { cut } = this.parts.publisher;
    if (!mayLackBallast(keyList, cut)) return;
    const awaits = cut.timeMs === undefined || !this.parts.ballast.isLaid;
    keyList.settings.set('awaitsBallast', awaits, awaits ? 'chore' : 'quiet');
  }

  /** Call when a cut has lacked room. True if it is worth another try. */
  async makeRoom(): Promise<boolean> {
    const { keyList, pool } = this.context;
    const { collector, publisher } = this.parts;
    const { cut } = publisher.watch.confirmed;
    const isBare = cut === 0 || keyList.settings.get('awaitsBallast');
    if (!publisher.hasTerm || publisher.superseded) return false;
    const garbage = `${cut} ${keyList.garbage.countAfter(cut)} ${keyList.counters.files}`;
    if (garbage === this.exhausted) return false;
    const units = this.owedAfter(cut, isBare ? keyList.garbage.holders() : [ANYWHERE]);
    if (units.size === 0 || !(await this.withholdNeeded(units))) return false;
    if (units.size === 0) this.exhausted = garbage;
    for (const row of units.values()) keyList.garbage.add({ ...row, cut: NEVER_NAMED });
    await collector.run('all');
    await pool.probeAll();
    return units.size > 0;
  }

  private owedAfter(cut: number, holders: readonly number[]): Units {
    const { garbage } = this.context.keyList;
    const units: Units = new Map();
    for (const holder of holders) {
      const most = units.size + UNITS_AT_ONCE;
      for (const row of garbage.after(holder, cut))
        if (row.dueMs > OF_REPLICA && units.set(nameOf(row.token), row).size === most) break;
    }
    return units;
  }

  /** False if that cannot be known now. */
  private async withholdNeeded(units: Units): Promise<boolean> {
    const { pool, coding } = this.context;
    const source: BlobSource = {
      unitSizeBytes: coding.unitSizeBytes,
      candidates: async () => [...pool.holders.values()].filter(({ readable }) => readable),
    };
    const cuts = await this.recoverableCuts();
    const listable = await this.listableHolders();
    try {
      for (const cut of cuts) await this.withholdFor(source, cut, units, listable);
    } catch (error) {
      if (isKind(error, 'unreadable')) return false;
      throw error;
    }
    return cuts.some(({ number }) => number === this.parts.publisher.watch.confirmed.cut);
  }

  /** If this home is lost before the cut, only a listing tells the next one what is missing. */
  private async listableHolders(): Promise<Set<number>> {
    const ids = new Set<number>();
    for (const { id, site, readable, member } of this.context.pool.holders.values())
      if (readable && member === null && (await site.store()).listing) ids.add(id);
    return ids;
  }

  /** From the confirmed one on. What an older cut needs of this garbage, that one needs too. */
  private async recoverableCuts(): Promise<Cut[]> {
    const { keyList, pool, coding } = this.context;
    const { cut, watch } = this.parts.publisher;
    const trail = headTrail(fromHex(keyList.state.require('cut').identity.masterKey));
    const cuts = new Map([[cutNameOf({ cut }), cut]]);
    for (const holder of pool.keepers().filter(({ readable, hold }) => readable && !hold)) {
      const searching = search(holder, trail, coding.unitSizeBytes, { expected: watch.confirmed.generation });
      for (const head of headsIn((await searching.catch(ignoreStoreError)) ?? [])) cuts.set(cutNameOf(head), head.cut);
    }
    return [...cuts.values()].filter(({ number }) => number >= watch.confirmed.cut);
  }

  private async withholdFor(source: BlobSource, cut: Cut, units: Units, listable: Set<number>): Promise<void> {
    const { counters, inodes } = this.context.keyList;
    const withhold = (tokens: readonly Token[]): void => {
      for (const token of tokens) units.delete(nameOf(token));
    };
    const thinned = new Map<number, Token[]>();
    const onStripeRow = (change: Change): void => {
      if (change.shape !== SHAPES.stripes || change.removes) return;
      const stripe = stripeOf(rowOf(change));
      const tokens = tokensOf(stripe);
      if (!tokens.some((token) => units.has(nameOf(token)))) return;
      withhold(tokens.filter((token) => !listable.has(units.get(nameOf(token))?.holder ?? ANYWHERE)));
      if (counters.files > 0) withhold(keptLinks(stripe).flatMap((link) => tokens[link] ?? []));
      thinned.set(stripe.id, [...(thinned.get(stripe.id) ?? []), ...tokens]);
    };
    // An earlier scarfs did not tell the replica's garbage from other.
    const onReplicaStripe = ({ locationKey, links }: BlobRef, iv: Buffer): void =>
      withhold(tokenChain(maskWithLocationKey(locationKey, iv), links));
    await scanCut(source, cut, onStripeRow, onReplicaStripe);

    // The stripe was moved, merged or overwritten, and is all that this cut has of a file that stays.
    const countVersions = inodes.versions.table.counter('ino = ?');
    await scanCut(source, cut, (change) => {
      if (change.shape !== SHAPES.extents || change.removes) return;
      const { ino, stripe } = rowOf<ExtentRow>(change);
      if (thinned.has(stripe) && (isStream(ino) || countVersions(ino) > 0)) withhold(thinned.get(stripe) ?? []);
    });
  }
}

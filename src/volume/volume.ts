import { encodeValue } from '../codec/values.js';
import { ignoreRefusal, ScarfsError, unlessRefused } from '../errors.js';
import type { Job } from '../job.js';
import { doubt } from '../keylist/keylist.js';
import { isGone } from '../replica/head.js';
import { mayLackBallast, suspectIfJettisoned } from '../replica/recovery/incomplete-copy.js';
import type { SyncReport } from '../reports.js';
import { mergeWindows, recordedWindows } from '../stripes/draws.js';
import type { VolumeOptions } from './options.js';
import type { OpenHome, Parts } from './parts.js';
import { makeParts } from './parts.js';
import { sync } from './sync.js';
import { asOfClosing } from './sync-report.js';

const CLOSE_PATIENCE_MS = 1000;
/** Nothing but a deletion is ever put off for longer. */
const LONGEST_DELAY_MS = 120_000;

/** Takes the parts of a volume through opening, syncing and closing. */
export class Volume {
  readonly parts: Parts;
  /** Whether the last writer left work half done. */
  followsCrash = false;

  constructor(
    home: OpenHome,
    private readonly options: VolumeOptions,
  ) {
    this.parts = makeParts(home, options);
  }

  /**
   * Meets the stores. False if the pool holds a newer state, which must be fetched before going on. A reader
   * that has `justFetched` goes on all the same, since a busy writer would always be ahead of it.
   */
  async start(justFetched = false): Promise<boolean> {
    const { access = 'write' } = this.options;
    const { watch, me } = this.parts.publisher;
    this.parts.durability.expectsWrites = access !== 'read';
    // A full home can still be read, and the key-list's key can be changed later.
    if (access === 'read') unlessRefused(() => this.parts.durability.commit());
    else this.parts.durability.commit('replayed');
    unlessRefused(() => this.parts.keys.relock());
    await this.parts.refresh();
    const { pool } = this.parts.context;
    // A reader goes on if any store can vouch for what it reads.
    if (access !== 'read' || [...pool.stores.values()].every(({ laterFormat }) => laterFormat))
      pool.requireKnownFormat(this.options.changesPool === true);
    if (access !== 'read' && this.parts.home.isSetAside) {
      throw new ScarfsError(
        'not-writer',
        this.parts.home.earlierTimeMs
          ? 'This home shows an earlier time, and can only be read. Use `scarfs export`, or mount with --read-only.'
          : 'This home is a state that was set aside. It can be opened for reading only.',
      );
    }
    if (
      access !== 'read' &&
      watch.sharesStoresWithLaterKey &&
      !watch.poolIsAhead &&
      !this.parts.context.keyList.state.get('claimed')
    ) {
      throw new ScarfsError(
        'not-writer',
        'These stores also hold a newer state, under a later master key, so this home can only be read. Copy files out with ' +
          '`scarfs export`, or recover the newer state with the newest passphrase.',
      );
    }
    if (access === 'write' && !isGone(watch.top.writer, me)) {
      const where = watch.top.writer.machine === me.machine ? `the home ${watch.top.writer.home}` : 'another machine';
      const adopts = watch.poolIsAhead ? ' A take-over adopts its newer state, so look at `scarfs status` first.' : '';
      throw new ScarfsError(
        'not-writer',
        `This volume is written from ${where}. Pass --take-over to supersede it, or mount with --read-only.${adopts}`,
      );
    }
    if (access === 'read') await this.parts.follower.start();
    if (watch.poolIsAhead && !this.parts.home.isSetAside && !(justFetched && access === 'read')) return false;
    const passedOver = this.parts.context.keyList.state.get('passedOver');
    if (access === 'write' && passedOver?.givenUp === false) {
      throw new ScarfsError(
        'not-writer',
        'A newer state exists that cannot be read from the stores that answer. Bring the others back, or pass --take-over to give it up.',
      );
    }
    if (access !== 'read' && passedOver)
      this.parts.context.keyList.state.set('passedOver', { ...passedOver, givenUp: true });
    if (access !== 'read' && !(await this.becomeWriter())) return false;
    this.parts.scheduler.start();
    return true;
  }

  sync(job?: Job, compacts?: boolean): Promise<SyncReport> {
    return sync(this.parts, job, compacts);
  }

  async close(job?: Job): Promise<SyncReport> {
    const { keyList } = this.parts.context;
    try {
      // Hung stores can hold up the rest for minutes, with no tick left to do this. The sync reports any failure.
      await this.parts.durability.persist(CLOSE_PATIENCE_MS).catch(() => undefined);
      await this.parts.scatter.batch.hurrying(this.parts.scheduler.stop());
      // A reader has written nothing, so nothing of its own can be missing.
      const nothing = { outcome: 'synced' as const, offline: [], pendingBytes: 0, lost: [], problem: null };
      const report =
        this.parts.context.role === 'reader' ? nothing : asOfClosing(this.parts, await this.sync(job, false));
      if (
        this.parts.context.role === 'writer' &&
        this.parts.draws.settled &&
        !this.parts.replica.due &&
        keyList.extents.touched.size === 0
      ) {
        keyList.state.set('draws', { next: this.parts.draws.next, windows: encodeValue([]).toString('base64') });
        keyList.state.set('clean', true);
      }
      this.parts.durability.expectsWrites = false;
      // If the home is too full for this, the journal has it all.
      unlessRefused(() => this.parts.durability.commit());
      return report;
    } finally {
      await this.abandon();
    }
  }

  /** Stops at once and writes nothing more, as a crash would. */
  async abandon(): Promise<void> {
    this.parts.onFailure();
    void this.parts.scheduler.stop();
    this.parts.follower.stop();
    this.parts.backlog.mayShip = false;
    this.parts.context.keyList.database.close();
    this.parts.journal.close();
    const closing = this.parts.context.pool.close();
    this.parts.scatter.batch.release();
    await closing;
  }

  /** The stores may be new to this home, and the clock may have been ahead when it last ran. */
  private doubtWhatWasAssumed(): void {
    const { context, ballast, copies, publisher } = this.parts;
    const { keyList, guards, clockMs, pool } = context;
    for (const list of [keyList.moves, keyList.fragmented]) list.bringForward(clockMs() + LONGEST_DELAY_MS);
    keyList.garbage.bringForward(clockMs() + guards.deleteDelayMs);
    for (const holder of pool.holders.values()) {
      if (this.followsCrash) ballast.distrust(holder);
      // A crash may have kept its last whole head from being noted.
      const [generation, cut = 0] = keyList.state.get('whole')?.[holder.id] ?? [];
      if (this.followsCrash || generation === undefined) copies.noteWhole(holder, publisher.watch.topGeneration, cut);
    }
  }

  /** A reader that finds a record missing only notes it. Mending that record would then hide the loss of other objects. */
  private doubtWhatReadersFound(): void {
    const { keyList } = this.parts.context;
    for (const { holders, n } of [...keyList.stripes.ofReplica()])
      for (const id of holders.slice(0, n)) if (id < 0) doubt(keyList, -id);
    for (const id of Object.keys(keyList.state.get('suspects') ?? {}).map(Number))
      if (keyList.state.get('pinned')?.[id]?.[0] === 0) doubt(keyList, id);
  }

  /** It may have jettisoned units since this home took up its cut. */
  private async doubtFormerWriter(): Promise<void> {
    const { keyList, pool, world } = this.parts.context;
    const { cut } = this.parts.publisher;
    if (!mayLackBallast(keyList, cut)) return;
    for (const { id, readable } of pool.holders.values()) if (!readable) doubt(keyList, id);
    const stores = [...pool.stores.values()].filter(({ holders }) => holders.some(({ readable }) => readable));
    await suspectIfJettisoned(keyList, world, cut, stores);
  }

  private sweepDraws(): void {
    const { context, draws, deadStripes, publisher } = this.parts;
    const [{ state }, { watch }] = [context.keyList, publisher];
    const windows = mergeWindows([...recordedWindows(context.keyList), ...watch.strayWindows]);
    draws.inherit(windows);
    deadStripes.sweepAfterCrash(windows, state.get('claimed') === true && !watch.keyHasChanged);
  }

  private async becomeWriter(): Promise<boolean> {
    const { state } = this.parts.context.keyList;
    const { watch } = this.parts.publisher;
    // A home that was closed cleanly but is not at the pool's last head is a copy from before a crash.
    this.followsCrash = !state.get('clean') || watch.topGeneration > watch.confirmed.generation;
    if (this.followsCrash) {
      this.sweepDraws();
      this.parts.shares.sweepAfterCrash();
    }
    // The stores that know of the last draws may not have answered yet.
    const known = watch.strayWindows.length;
    this.parts.publisher.beforeFirstHead = () => {
      if (watch.strayWindows.length > known) this.sweepDraws();
    };
    this.doubtWhatWasAssumed();
    this.doubtWhatReadersFound();
    if (!state.get('claimed')) await this.doubtFormerWriter();
    state.set('clean', false);
    this.parts.publisher.intendToWrite();
    this.parts.context.role = 'writer';
    await this.parts.durability.persist(0);
    // With too few stores the claim is made later, and writes wait in the journal until then.
    if (!this.parts.publisher.upToDate) await this.parts.publisher.complete(false).catch(ignoreRefusal);
    this.parts.backlog.mayShip = !this.parts.publisher.superseded;
    return !this.parts.publisher.superseded;
  }
}

import { encodeValue, Fields, ValueReader } from '../codec/values.js';
import { isKind, ScarfsError } from '../errors.js';
import { GUARDS } from '../guards/settings.js';
import type { KeyList } from '../keylist/keylist.js';
import { heldUnits } from '../keylist/stripes.js';
import { realWorld } from '../world.js';
import { Admission, DEFAULT_JOURNAL_LIMIT_BYTES } from './admission.js';
import { Backlog } from './backlog.js';
import { Budget } from './budget.js';
import { Collector } from './collector.js';
import { Context } from './context.js';
import { Disguise } from './disguise.js';
import { Draws, mergeWindows, readWindows } from './draws.js';
import { Durability, type JournaledStripes } from './durability.js';
import { ExtentReader } from './extent-reader.js';
import { Gather } from './gather.js';
import { reportSync } from './health.js';
import type { Home } from './home.js';
import { HomeKeys } from './home-keys.js';
import type { Journal } from './journal.js';
import { Marks } from './marks.js';
import { Mover } from './mover.js';
import type { Job, OpenOptions } from './options.js';
import { Pool } from './pool.js';
import { Reclaimer } from './reclaim.js';
import { Repacker } from './repack.js';
import { isGone, writerAt } from './replica/head.js';
import { Publisher } from './replica/publisher.js';
import { Replica } from './replica/replica.js';
import type { SyncReport, VolumeStatus } from './reports.js';
import { Scatter } from './scatter.js';
import { Scrubber } from './scrub.js';
import { Shares } from './shares/shares.js';
import { sync } from './sync.js';
import { Serial } from './turns.js';
import { Upkeep } from './upkeep.js';

/** How long fsync waits for whole stripes to reach the pool before it journals them instead. */
const FSYNC_PATIENCE_MS = 250;
const CLOSE_PATIENCE_MS = 1000;

export type VolumeOptions = Omit<OpenOptions, 'secret'>;

/** Puts the parts of an open volume together, and takes them through opening, syncing and closing. */
export class Volume {
  readonly context: Context;
  readonly scatter: Scatter;
  readonly gather: Gather;
  readonly reader: ExtentReader;
  readonly backlog: Backlog;
  readonly durability: Durability;
  readonly keys: HomeKeys;
  readonly admission: Admission;
  readonly publisher: Publisher;
  readonly replica: Replica;
  readonly collector: Collector;
  readonly marks: Marks;
  readonly budget: Budget;
  readonly disguise: Disguise;
  readonly repacker: Repacker;
  readonly mover: Mover;
  readonly scrubber: Scrubber;
  readonly shares: Shares;
  readonly upkeep: Upkeep;
  /** Held while the pool, the coding or the master key changes. */
  readonly reshaping = new Serial();
  role: VolumeStatus['role'] = 'reader';
  /** Whether the last writer left work half done. */
  followsCrash = false;
  private readonly draws: Draws;
  private readonly reclaimer: Reclaimer;

  constructor(
    readonly home: Home,
    keyList: KeyList,
    lockedWith: Buffer,
    private readonly journal: Journal,
    journaled: JournaledStripes,
    readonly environment: VolumeOptions,
  ) {
    const { world = realWorld, log = () => undefined, rekey = 'access', background = true } = environment;
    const pool = new Pool(keyList, environment, world, environment.access !== 'read');
    const context = new Context(keyList, pool, world, environment.guards ?? GUARDS.standard, log);
    const draws = new Draws(keyList.state.require('draws').next, world);
    const scatter = new Scatter(context, draws, () => publisher.announce());
    const gather = new Gather(context);
    const backlog = new Backlog(context, scatter, journal);
    const durability = new Durability(context, home, journal, backlog, scatter, background);
    const persist = (): Promise<void> => durability.persist(FSYNC_PATIENCE_MS);
    const publisher: Publisher = new Publisher(context, draws, writerAt(home.folder), persist, (needed) =>
      scatter.tooFew(needed),
    );
    const reclaimer = new Reclaimer(context, backlog);
    const shares = new Shares(context, scatter, publisher);
    const collector = new Collector(context, publisher);
    const replica = new Replica(context, {
      backlog,
      collector,
      draws,
      durability,
      publisher,
      reclaimer,
      scatter,
      shares,
    });
    const [marks, budget] = [new Marks(context, rekey !== 'off'), new Budget(context)];
    const repacker = new Repacker(context, gather, scatter, reclaimer);
    this.context = context;
    this.draws = draws;
    this.scatter = scatter;
    this.gather = gather;
    this.backlog = backlog;
    this.durability = durability;
    this.keys = new HomeKeys(context, home, durability, lockedWith);
    this.publisher = publisher;
    this.reclaimer = reclaimer;
    this.replica = replica;
    this.shares = shares;
    this.marks = marks;
    this.budget = budget;
    this.disguise = new Disguise(context, marks, budget);
    this.repacker = repacker;
    this.admission = new Admission(
      context,
      backlog,
      durability,
      scatter,
      environment.journalLimitBytes ?? DEFAULT_JOURNAL_LIMIT_BYTES,
    );
    this.collector = collector;
    this.mover = new Mover(context, { budget, gather, marks, repacker, replica, scatter });
    this.scrubber = new Scrubber(context, gather, publisher, draws);
    this.upkeep = new Upkeep(this, background, typeof rekey === 'object' ? rekey.everyMs : null);
    this.reader = new ExtentReader(context, backlog, gather, marks);
    backlog.resume(journaled);
    this.connectParts();
  }

  /**
   * Meets the stores. False if the pool holds a newer state, which must be fetched before going on. A reader
   * that has `justFetched` goes on all the same, since a busy writer would always be ahead of it.
   */
  async start(justFetched = false): Promise<boolean> {
    const { access = 'write' } = this.environment;
    const { lookout, me } = this.publisher;
    // A full home can still be read, and the key-list's key can be changed later.
    if (access === 'read') unlessRefused(() => this.durability.commit());
    else this.durability.commit('replayed');
    unlessRefused(() => this.keys.relock());
    await this.refresh();
    this.context.pool.requireKnownFormat();
    if (access !== 'read' && this.home.isSetAside) {
      throw new ScarfsError(
        'not-writer',
        'This home is a state that was set aside. It can be opened for reading only.',
      );
    }
    if (access === 'write' && !isGone(lookout.top.writer, me)) {
      const where =
        lookout.top.writer.machine === me.machine ? `the home ${lookout.top.writer.home}` : 'another machine';
      throw new ScarfsError(
        'not-writer',
        `This volume is written from ${where}. Pass --take-over to supersede it, or mount with --read-only.`,
      );
    }
    if (lookout.poolIsAhead && !this.home.isSetAside && !(justFetched && access === 'read')) return false;
    if (access !== 'read' && !(await this.becomeWriter())) return false;
    this.upkeep.start();
    return true;
  }

  /** Asks every store whether it is there, how much room it has and what state it holds. */
  async refresh(): Promise<void> {
    await this.context.pool.probeAll();
    this.admission.measure();
    if (this.role !== 'writer') await this.publisher.look();
    else await this.publisher.verify().catch(ignoreRefusal);
  }

  requireWriter(): void {
    const { failure } = this.context.keyList.database;
    if (failure) throw failure;
    if (this.role === 'writer') return;
    const why = this.role === 'reader' ? 'is open for reading only' : 'was taken over by another machine';
    throw new ScarfsError('not-writer', `This volume ${why}.`);
  }

  /** Undefined if nothing had to be waited for. */
  fsync(): Promise<void> | undefined {
    const toPool = this.environment.fsync === 'pool' && this.role !== 'reader';
    if (!toPool && this.durability.persistAtOnce()) return undefined;
    return this.durability
      .persist(FSYNC_PATIENCE_MS)
      .then(() => (toPool && this.isUnsaved() ? this.replica.commit() : undefined));
  }

  pendingBytes(): number {
    return this.backlog.pendingBytes() + this.admission.dirtyBytes;
  }

  /** Whether losing this machine would lose anything. */
  isUnsaved(): boolean {
    return this.replica.behind || this.pendingBytes() > 0;
  }

  /** Brings the replica up to date, and deletes at once all that it no longer needs. */
  async commitAndCollect(): Promise<void> {
    await this.replica.commit();
    // The stripes that landed with that cut may have emptied others.
    if (this.context.keyList.extents.touched.size > 0) await this.replica.commit();
    await this.collector.run(Number.MAX_SAFE_INTEGER);
    if (this.replica.due) await this.replica.commit().then(() => this.collector.run(Number.MAX_SAFE_INTEGER));
  }

  sync(job?: Job, compacts?: boolean): Promise<SyncReport> {
    return sync(this, job, compacts);
  }

  /** Leaves word for the next opening if the key-list has turned out damaged. */
  noteFailure(): void {
    if (this.context.keyList.database.failure?.kind === 'damaged' && !this.home.knownDamaged) this.home.noteDamage();
  }

  async close(job?: Job): Promise<SyncReport> {
    const { keyList } = this.context;
    try {
      // Hung stores can hold up the rest for minutes, with no tick left to do this. The sync reports any failure.
      await this.durability.persist(CLOSE_PATIENCE_MS).catch(() => undefined);
      await this.scatter.batch.hurrying(this.upkeep.stop());
      const report = this.role === 'reader' ? reportSync(this, true, null) : await this.sync(job, false);
      if (this.role === 'writer' && this.draws.settled && !this.replica.due && keyList.extents.touched.size === 0) {
        keyList.state.set('draws', { next: this.draws.next, windows: encodeValue([]).toString('base64') });
        keyList.state.set('clean', true);
      }
      // If the home is too full for this, the journal has it all.
      unlessRefused(() => this.durability.commit());
      return report;
    } finally {
      await this.abandon();
    }
  }

  /** Stops at once and writes nothing more, as a crash would. */
  async abandon(): Promise<void> {
    this.noteFailure();
    void this.upkeep.stop();
    this.backlog.mayShip = false;
    this.context.keyList.database.close();
    this.journal.close();
    const closing = this.context.pool.close();
    this.scatter.batch.release();
    await closing;
  }

  private async becomeWriter(): Promise<boolean> {
    const { state } = this.context.keyList;
    const { lookout } = this.publisher;
    // A home that was closed cleanly but is not at the pool's last head is a copy from before a crash.
    this.followsCrash = !state.get('clean') || lookout.topGeneration > lookout.confirmed.generation;
    if (this.followsCrash) {
      const recorded = new ValueReader(Buffer.from(state.require('draws').windows, 'base64'), 'The key-list').value();
      const windows = mergeWindows([...readWindows(new Fields([recorded], 'The key-list')), ...lookout.strayWindows]);
      this.draws.inherit(windows);
      this.reclaimer.sweepAfterCrash(windows);
      this.shares.sweepAfterCrash();
    }
    state.set('clean', false);
    this.publisher.intendToWrite();
    this.role = 'writer';
    await this.durability.persist(0);
    // With too few stores the claim is made later, and writes wait in the journal until then.
    if (!this.publisher.upToDate) await this.publisher.complete(false).catch(ignoreRefusal);
    this.backlog.mayShip = !this.publisher.superseded;
    return !this.publisher.superseded;
  }

  private connectParts(): void {
    const { context, backlog, upkeep, admission, publisher } = this;
    this.gather.onFetch = (stripe, links, forReader) => this.disguise.accompany(stripe, links, forReader);
    this.gather.onDamage = () => upkeep.wake();
    publisher.lookout.onRollback = () => {
      this.replica.requestCheckpoint();
      this.shares.pins.distrust();
    };
    admission.reclaim = () => this.commitAndCollect();
    backlog.onLanded = (stripe) => {
      admission.noteLanded();
      if (heldUnits(stripe) < stripe.n) upkeep.wantHeal();
    };
    publisher.onSuperseded = () => {
      this.role = 'superseded';
      backlog.mayShip = false;
      context.log('Another machine has taken this volume over. It is read-only here from now on.');
    };
    const heard = new Set<number>();
    context.pool.onChange = (holder) => {
      if (holder.writable) upkeep.wake();
      if (!holder.writable) context.log(`${holder.site.name} is ${holder.state}: ${holder.problem}`);
      else if (heard.has(holder.id)) context.log(`${holder.site.name} is back.`);
      heard.add(holder.id);
    };
  }
}

/** For a step that may rightly be refused for now. */
function ignoreRefusal(error: unknown): void {
  if (!isKind(error, 'offline', 'full', 'not-writer')) throw error;
}

function unlessRefused(step: () => void): void {
  try {
    step();
  } catch (error) {
    ignoreRefusal(error);
  }
}

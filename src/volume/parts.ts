/** Makes the parts of an open volume, from the bottom up, and gives each what it needs of the others. */

import { ignoreRefusal, unlessRefused } from '../errors.js';
import { Files } from '../files/files.js';
import { Updates } from '../files/following/updates.js';
import { GUARDS } from '../guards/settings.js';
import type { Home } from '../home/home.js';
import { HomeKeys } from '../home/home-keys.js';
import { HomeRoom } from '../home/home-room.js';
import type { Journal } from '../home/journal.js';
import type { JournaledStripes } from '../home/replay.js';
import { Standby } from '../home/standby.js';
import type { KeyList } from '../keylist/keylist.js';
import { heldUnits } from '../keylist/stripes.js';
import { Ballast } from '../pool/ballast.js';
import { Claims } from '../pool/claims.js';
import type { Holder } from '../pool/holder.js';
import type { Proof } from '../pool/label-check.js';
import { Pool } from '../pool/pool.js';
import { Collector } from '../replica/collector.js';
import { Copies } from '../replica/copies.js';
import { Follower } from '../replica/following/follower.js';
import { writerAt } from '../replica/head.js';
import { provesOurs } from '../replica/proof.js';
import { Publisher } from '../replica/publisher.js';
import { Replica } from '../replica/replica.js';
import { Shares } from '../shares/shares.js';
import { Context } from '../stripes/context.js';
import { DeadStripes } from '../stripes/dead-stripes.js';
import { Draws } from '../stripes/draws.js';
import { Budget } from '../stripes/reading/budget.js';
import { StripeCache } from '../stripes/reading/cache.js';
import { Disguise } from '../stripes/reading/disguise.js';
import { ExtentReader } from '../stripes/reading/extent-reader.js';
import { Marks } from '../stripes/reading/marks.js';
import { findShared } from '../stripes/shared-chunks.js';
import { Admission, DEFAULT_JOURNAL_LIMIT_BYTES } from '../stripes/writing/admission.js';
import { Backlog } from '../stripes/writing/backlog.js';
import { Durability } from '../stripes/writing/durability.js';
import { Scatter } from '../stripes/writing/scatter.js';
import { BulkMoves } from '../upkeep/bulk-moves.js';
import { Compactor } from '../upkeep/compactor.js';
import { Defragmenter } from '../upkeep/defragmenter.js';
import { FillIn } from '../upkeep/fill-in.js';
import { KeyChange } from '../upkeep/key-change.js';
import { Mover } from '../upkeep/mover.js';
import { PoolChanges } from '../upkeep/pool-changes.js';
import { Repacker } from '../upkeep/repacking/repack.js';
import { Scheduler } from '../upkeep/scheduler.js';
import { UnknownObjects } from '../upkeep/unknown-objects.js';
import { Verifier } from '../upkeep/verifier.js';
import { realWorld } from '../world.js';
import type { VolumeOptions } from './options.js';

/** How long fsync waits for whole stripes to reach the pool before it journals them instead. */
const FSYNC_PATIENCE_MS = 250;

/** What is in the home, unlocked and replayed. */
export interface OpenHome {
  readonly home: Home;
  readonly keyList: KeyList;
  /** The master key that the key-list's file is under. */
  readonly lockedWith: Buffer;
  readonly journal: Journal;
  readonly journaled: JournaledStripes;
}

export type Parts = ReturnType<typeof makeParts>;

/** A call to a part that is made further down is wrapped in a function, and comes only after all are made. */
export function makeParts({ home, keyList, lockedWith, journal, journaled }: OpenHome, environment: VolumeOptions) {
  const { world = realWorld, log = () => undefined, rekey = 'access', background = true } = environment;
  const { journalLimitBytes = DEFAULT_JOURNAL_LIMIT_BYTES } = environment;

  const logged = new Map<number, string>();
  function onHolderChange(holder: Holder): void {
    if (!context.pool.holders.has(holder.id)) return;
    if (holder.writable) scheduler.wake();
    if (holder.state === 'online' && !holder.takesRecords && !holder.hold) return;
    const { state = 'online', problem = '' } = holder.trouble ?? {};
    const before = logged.get(holder.id) ?? 'online';
    if (state !== before)
      log(state === 'online' ? `${holder.site.name} is back.` : `${holder.site.name} is ${state}: ${problem}`);
    logged.set(holder.id, state);
  }
  const proof: Proof = (backend, holder) => provesOurs(context, backend, holder);
  const pool = new Pool(keyList, environment, world, environment.access !== 'read', onHolderChange, proof);

  const ballast = new Ballast(
    keyList,
    pool,
    world,
    (): number => replica.cutter.checkpointBytes,
    (): boolean => replica.behind,
  );
  const context: Context = new Context(keyList, pool, world, environment.guards ?? GUARDS.standard, log);
  const homeRoom = new HomeRoom(home, keyList, world, environment.homeBallast ?? background);
  const standby = new Standby(home, keyList, world);
  const keys = new HomeKeys(home, keyList, homeRoom, world, (): void => durability.commit(), lockedWith);

  // The way out.
  const draws = new Draws(keyList.state.require('draws').next, world);
  const claims = new Claims((): number => admission.promisedStripes);
  const scatter = new Scatter(context, draws, claims, ballast, {
    announce: (): Promise<void> => publisher.announce(),
    verify: (): Promise<void> => publisher.verify(),
  });
  const puts = scatter.batch;
  const backlog = new Backlog(context, scatter, journal, (stripe): void => {
    admission.noteLanded();
    if (heldUnits(stripe) < stripe.n) scheduler.wantHeal();
  });
  const durability = new Durability(context, {
    journal,
    homeRoom,
    backlog,
    puts,
    flushFiles: (): void => files.writing.flushAll(),
    onFlushed(): void {
      replica.cutter.recordUncut();
      const unsaved = isUnsaved();
      home.unsynced.note(unsaved);
      if (!unsaved && context.role === 'writer') standby.clear();
      else standby.write();
    },
  });
  const freeRoom = (): Promise<void> =>
    replica
      .commitAndCollect()
      .catch(ignoreRefusal)
      .then(() => compactor.compact({ betweenBatches: () => replica.commitAndCollect() }))
      .then(() => replica.commitAndCollect());
  const admission = new Admission(
    context,
    { backlog, ballast, claims, durability, homeRoom, puts, freeRoom },
    journalLimitBytes,
  );

  // The way back.
  const [marks, budget] = [new Marks(context, rekey !== 'off'), new Budget(context)];
  const disguise = new Disguise(context, marks, budget);
  const cache = new StripeCache(context, {
    onFetch: (stripe, links, forReader) => disguise.accompany(stripe, links, forReader),
    onDamage: (): void => scheduler.wake(),
    catchUp: (): Promise<void> | undefined => follower.catchUp(),
  });
  const reader = new ExtentReader(context, backlog, cache, marks);

  // The replica.
  const copies = new Copies(context);
  function distrust(holder: Holder): void {
    copies.distrust(holder, publisher.watch.confirmed.generation);
    ballast.distrust(holder);
    shares.pins.distrust();
  }
  const publisher: Publisher = new Publisher(context, draws, writerAt(home.folder, world), {
    // Damage to the journal must never take back what a head has told the pool.
    persist: () => durability.persist(FSYNC_PATIENCE_MS).then(() => unlessRefused(() => durability.commit())),
    tooFew: (needed) => scatter.tooFew(needed),
    ballast,
    copies,
    onRollback: distrust,
    onSuperseded(): void {
      context.role = 'superseded';
      backlog.mayShip = false;
      log('Another machine has taken this volume over. It is read-only here from now on.');
    },
  });
  const deadStripes = new DeadStripes(context, backlog, durability);
  const shares = new Shares(context, scatter, publisher);
  const collector = new Collector(context, publisher, copies, {
    persist: () => durability.persistRemovals(FSYNC_PATIENCE_MS),
    relieve: () => durability.relieveHome(false),
  });
  const replica = new Replica(context, {
    backlog,
    ballast,
    collector,
    copies,
    deadStripes,
    draws,
    durability,
    publisher,
    scatter,
    shares,
  });

  /** Asks every store whether it is there, how much room it has and what state it holds. */
  async function refresh(): Promise<void> {
    await pool.probeAll();
    admission.measure();
    if (context.role !== 'writer') await follower.survey();
    else await publisher.verify().catch(ignoreRefusal);
  }

  /** The same, and reads what `recover` would begin with. */
  async function inspect(): Promise<void> {
    await refresh();
    await follower.survey('pins');
    await verifier.sampleReplica();
  }

  /** Whether losing this machine would lose anything. */
  const isUnsaved = (): boolean => replica.behind || admission.pendingBytes > 0;

  const audience = new Updates((): Files => files);
  const follower: Follower = new Follower(context, {
    audience,
    backlog,
    cache,
    durability,
    home,
    keys,
    publisher,
    replica,
    isUnsaved,
  });

  /** Undefined if nothing had to be waited for. */
  function fsync(): Promise<void> | undefined {
    const toPool = environment.fsync === 'pool' && context.role !== 'reader';
    if (!toPool && durability.persistAtOnce()) return undefined;
    return durability
      .persist(FSYNC_PATIENCE_MS)
      .then(() => (toPool && isUnsaved() ? admission.withRoomKept(() => replica.commit()) : undefined));
  }

  /** Leaves word for the next opening if the key-list has turned out damaged. */
  function onFailure(): void {
    if (keyList.database.failure?.kind === 'damaged' && !home.knownDamaged) home.noteDamage();
  }

  // Upkeep.
  const repacker = new Repacker(context, cache, scatter, deadStripes, durability);
  const mover = new Mover(context, { budget, cache, deadStripes, durability, marks, repacker, replica, scatter });
  const bulkMoves = new BulkMoves(context, {
    admission,
    fillIn: new FillIn(context, { cache, replica, scatter }),
    mover,
    puts,
    replica,
  });
  const compactor: Compactor = new Compactor(context, { admission, mover, replica });
  const verifier = new Verifier(context, cache, follower);
  const unknownObjects = new UnknownObjects(context, { ballast, draws, publisher });
  const keyChange = new KeyChange(context, { durability, keys, replica, verifier, refresh });
  const poolChanges = new PoolChanges(context, {
    backlog,
    ballast,
    bulkMoves,
    distrust,
    durability,
    environment,
    keyChange,
    keys,
    publisher,
    replica,
    scatter,
    sharePins: shares.pins,
    refresh,
    onChanged: (): void => scheduler.wake(),
    verifier,
  });
  const scheduler = new Scheduler(
    context,
    {
      admission,
      backlog,
      ballast,
      budget,
      bulkMoves,
      collector,
      compactor,
      defragmenter: new Defragmenter(context, repacker),
      disguise,
      durability,
      follower,
      marks,
      mover,
      poolChanges,
      publisher,
      replica,
      verifier,
      onFailure,
    },
    background,
    typeof rekey === 'object' ? rekey.everyMs : null,
  );

  const files: Files = new Files({
    context,
    reader,
    backlog,
    admission,
    durability,
    homeRoom,
    standby,
    follower,
    fsync,
    findShared: (chunk, ino) => findShared(context, chunk, ino),
  });
  backlog.resume(journaled);
  return {
    admission,
    backlog,
    ballast,
    budget,
    bulkMoves,
    cache,
    compactor,
    context,
    copies,
    deadStripes,
    disguise,
    draws,
    durability,
    files,
    follower,
    home,
    journal,
    keyChange,
    keys,
    mover,
    poolChanges,
    publisher,
    repacker,
    replica,
    scatter,
    scheduler,
    shares,
    standby,
    unknownObjects,
    verifier,
    fsync,
    inspect,
    isUnsaved,
    onFailure,
    refresh,
  };
}

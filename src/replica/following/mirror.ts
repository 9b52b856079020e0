import { keyListKey } from '../../codec/keys.js';
import { messageOf, ScarfsError, unlessRefused } from '../../errors.js';
import type { Home } from '../../home/home.js';
import type { HomeKeys } from '../../home/home-keys.js';
import { Database } from '../../keylist/database.js';
import { KeyList } from '../../keylist/keylist.js';
import { SHAPES } from '../../keylist/schema.js';
import type { State, StoreEntry } from '../../keylist/settings.js';
import type { SnapshotRow } from '../../keylist/versions.js';
import type { PoolStore } from '../../pool/pool-store.js';
import type { Context } from '../../stripes/context.js';
import type { StripeCache } from '../../stripes/reading/cache.js';
import type { Backlog } from '../../stripes/writing/backlog.js';
import type { Durability } from '../../stripes/writing/durability.js';
import type { BlobSource } from '../blob.js';
import type { Head } from '../head.js';
import { kinshipOf } from '../lineage.js';
import type { Publisher } from '../publisher.js';
import { isElsewhere } from '../recovery/addresses.js';
import { loadCut } from '../recovery/load.js';
import { recordCut, recordHead } from '../recovery/record.js';
import type { Replica } from '../replica.js';
import { applyDeltas, fetchDeltas } from './deltas.js';
import { type Audience, tellDifferences, tellOf } from './news.js';

/** More is applied in several steps. One segment is never split, and the writer bounds its size. */
const STEP_BYTES = 16 * 1024 * 1024;
/** All else that a home knows is about the state that it leaves. */
const LASTING: readonly (keyof State)[] = ['budget', 'openedSegment', 'timeExceptions'];

export interface MirrorParts {
  readonly audience: Audience;
  readonly backlog: Pick<Backlog, 'drop' | 'ids'>;
  readonly cache: Pick<StripeCache, 'drop'>;
  readonly durability: Pick<Durability, 'commit' | 'commitAround'>;
  readonly home: Home;
  readonly keys: Pick<HomeKeys, 'content' | 'save'>;
  readonly publisher: Pick<Publisher, 'cut' | 'reload'>;
  readonly replica: Pick<Replica, 'behind' | 'cutter'>;
}

/**
 * Brings the open key-list of a reader to a later cut. Readers and a crash see one cut or the other, and the result is
 * what `recover` would give, since this home may take over some day.
 */
export class Mirror {
  /** Resolves when the audience has been told all. */
  told: Promise<void> = Promise.resolve();
  /** A draft, or the key-list that it has replaced. */
  private other: Database | null = null;

  constructor(
    private readonly context: Context,
    private readonly parts: MirrorParts,
  ) {}

  /** Whether the key-list has come out of the pool, and has had no writer since. */
  get isCopy(): boolean {
    const { state } = this.context.keyList;
    return state.get('mirror') !== undefined && state.get('clean') === undefined;
  }

  /** For a later head with the cut that the key-list is at. */
  noteHead(head: Head): void {
    recordHead(this.context.keyList, head, head.windows);
    this.parts.publisher.reload();
  }

  /** Takes a step towards the head's cut. False if no deltas lead there. */
  async applyDeltas(source: BlobSource, head: Head, stepBytes = STEP_BYTES): Promise<boolean> {
    const { keyList } = this.context;
    const { audience, durability, publisher, replica } = this.parts;
    // A reader changes extents when it marks bytes as lost, and no delta would undo that.
    const isExact = (): boolean => this.isCopy && !replica.behind;
    const deltas = isExact() ? await fetchDeltas(keyList, source, publisher.cut, head.cut, stepBytes) : null;
    if (!deltas || !isExact()) return false;
    const [stores, { snapshots }] = [this.ownStores(), keyList.epochs];
    durability.commitAround(() => {
      const cut = applyDeltas(keyList, deltas, head.cut, (change) => {
        if (change.shape === SHAPES.stripes && change.removes) keyList.moves.remove(change.cells[0] as number);
        else tellOf(change, audience);
      });
      for (const name of keyList.state.names() as (keyof State)[])
        if (!LASTING.includes(name)) keyList.state.remove(name);
      keepAddresses(keyList, stores);
      recordCut(keyList, { ...head, cut }, head.windows);
      this.reload(snapshots);
    });
    this.saveStores(stores);
    return true;
  }

  /**
   * Reads the whole cut into a draft, which then takes the key-list's place. It does not if the cut is no descendant of
   * ours, or has another address for one of the `doubtful` stores.
   */
  async loadWhole(
    source: BlobSource,
    head: Head,
    doubtful: readonly PoolStore[],
  ): Promise<'loaded' | 'forked' | 'bypassed'> {
    const { keyList } = this.context;
    const { home, keys, publisher } = this.parts;
    await this.told;
    const key = keyListKey(keys.content().masterKeys.at(-1) as Buffer);
    try {
      const draft = this.open(home.draftPath, key, 'create');
      await loadCut(draft, source, head.cut, head.cut.number, {}, () => undefined);
      if (kinshipOf(draft, head.cut, publisher.cut) === 'stranger') return 'forked';
      if (doubtful.some(({ id, entry }) => isElsewhere(draft, id, entry.address))) return 'bypassed';
      this.adopt(draft, head, key);
      if (!this.parts.audience.isListening) return 'loaded';
      const before = this.open(home.previousPath, key, 'open');
      // Not waited for: the kernel may not listen until a read has been answered that waits for this update.
      this.told = tellDifferences(before, keyList, this.parts.audience, this.context.world.pause)
        .catch((error: unknown) => void (keyList.database.failure || this.context.log(messageOf(error))))
        .finally(() => this.close());
      return 'loaded';
    } finally {
      if (this.other?.path !== home.previousPath) this.close();
    }
  }

  /** Call before the home is let go of. */
  close(): void {
    if (!this.other) return;
    this.other.close();
    this.other = null;
    this.parts.home.dropDraft();
  }

  private open(path: string, key: Buffer, mode: 'create' | 'open'): KeyList {
    const { failure } = this.context.keyList.database;
    if (failure) throw failure;
    if (mode === 'create') this.parts.home.dropDraft();
    this.other = new Database(path, key, mode);
    return new KeyList(this.other);
  }

  private adopt(draft: KeyList, head: Head, key: Buffer): void {
    const { keyList } = this.context;
    const { cache, durability, home } = this.parts;
    const [stores, { snapshots }] = [this.ownStores(), keyList.epochs];
    if (draft.settings.require('identity').stamp !== keyList.settings.require('identity').stamp)
      throw new ScarfsError('damaged', 'The replica is damaged: it has another master key than its head.');
    // The journal is then empty, and fits either file.
    durability.commit();
    for (const segment of keyList.segments.rows()) draft.segments.put(segment);
    for (const name of LASTING) {
      const value = keyList.state.get(name);
      if (value !== undefined) draft.state.set(name, value);
    }
    keepAddresses(draft, stores);
    recordCut(draft, head, head.windows);
    draft.flush();
    draft.database.commit();
    draft.database.close();
    home.requireWholeDraft();
    keyList.database.reopen(key, () => home.exchangeDraft());
    keyList.load();
    cache.drop();
    this.reload(snapshots);
    this.saveStores(stores);
  }

  private reload(snapshotsBefore: readonly SnapshotRow[]): void {
    const { keyList, pool } = this.context;
    const { audience, backlog, publisher, replica } = this.parts;
    // Stripes that the old cut named before they had landed.
    for (const id of backlog.ids()) backlog.drop(id);
    keyList.extents.touched.clear();
    pool.reload();
    publisher.reload();
    replica.cutter.forgetChanges();
    audience.updated(snapshotsBefore);
  }

  private ownStores(): Map<string, StoreEntry> {
    const { stores } = this.context.keyList;
    return new Map(stores.names().map((id) => [id, stores.require(id)]));
  }

  /** The key file names the stores, in case the key-list has to be rebuilt. */
  private saveStores(before: ReadonlyMap<string, StoreEntry>): void {
    const ids = this.context.keyList.stores.names();
    if (ids.length !== before.size || ids.some((id) => !before.has(id))) unlessRefused(() => this.parts.keys.save());
  }
}

/** This machine may reach a store in another way than the writer does. */
function keepAddresses({ stores }: KeyList, own: ReadonlyMap<string, StoreEntry>): void {
  for (const [id, { address, credentials, detached }] of own) {
    const theirs = stores.get(id);
    if (theirs) stores.set(id, { ...theirs, address, credentials, detached }, 'home');
  }
}

/** The JSON documents of the key-list. Keys are in hex. */
import type { StoreFault, StoreSpec } from '../../stores/store.js';

export interface Coding {
  readonly k: number;
  readonly n: number;
  readonly unitSizeBytes: number;
  readonly pack: boolean;
  /** Some stripes may still have an earlier k or n. */
  readonly recoding?: boolean;
}

/** How a volume of format 2 saves room. */
export interface Saving {
  readonly compress: boolean;
  readonly dedup: boolean;
  /** zstd's level for what the mover rewrites. */
  readonly moveLevel: number;
  /** Decides where chunks end and what they are called. */
  readonly secret: string;
}

/** What the volume keeps of a passphrase or recovery key: enough to wrap for it, but not to unwrap. */
export interface Recipient {
  readonly trailKey: string;
  readonly publicKey: string;
}

/** One split of one master key. */
export interface Identity {
  readonly edition: number;
  /** Random. Tells two splits apart even if they have one edition. */
  readonly stamp: string;
  readonly masterKey: string;
  readonly threshold: number;
  readonly shares: string;
  readonly passphrase: Recipient;
  readonly recovery: Recipient;
  /** The trail keys of the recovery keys that were replaced. Each keeps a notice in the stores. */
  readonly replaced?: readonly string[];
  /** The succession keys of the last master keys. They tell this one from a key that was planted. */
  readonly forerunners?: readonly string[];
  /** The tokens of the fences that a machine would put to take over under one of the last master keys. */
  readonly oldFences?: ByHolder<readonly string[]>;
}

export interface Counters {
  ino: number;
  cookie: number;
  stripe: number;
  files: number;
  /** The epoch that changes are born in. A snapshot ends it. */
  epoch: number;
  /** The replica's next cut. What is discarded now is needed until that one is confirmed. */
  cut: number;
}

/** Replicated. */
export interface Settings {
  coding: Coding;
  /** Having it is what makes a volume format 2. */
  saving: Saving;
  /** What every label of this volume says, and the key that tables know its units by. */
  constants: { readonly salt: string; readonly memoryKiB: number; readonly passes: number; readonly ownerKey: string };
  identity: Identity;
  /** Trails whose pins may still have to be deleted. */
  retiredTrails: readonly { readonly key: string; readonly levels: number }[];
  /** The writer's `olderStates`, for a home that takes its place. */
  keptStates: ByHolder<number>;
  /** The ids of stores that were detached when they were removed. */
  removedDetached: readonly string[];
  counters: Counters;
  /** By holder: what the names of its ballast are derived from, and the first cut that says so. */
  ballastEditions: Readonly<Record<string, readonly [number: number, cut: number]>>;
  /** From when a cut of an earlier scarfs is met, until every store has had its ballast. */
  awaitsBallast: boolean;
  /** By the path of a copy that `backup` keeps: the path of its source, both in hex, and its size and time when last finished. */
  backupSources: Readonly<
    Record<string, { readonly source: string; readonly sizeBytes: number; readonly settledMs?: number }>
  >;
  /** By the same paths: how many paths the last backup could not read and had no copy of. */
  backupGaps: Readonly<Record<string, number>>;
  /** By the same paths: the copies that a backup has begun and not finished, with the times of the last such runs. */
  unfinishedBackups: Readonly<Record<string, readonly (readonly [fromMs: number, toMs: number])[]>>;
  /** When `backup` last left nothing out and reached the pool. 0 if never. */
  lastBackupMs: number;
  /** The epochs of the snapshots that no rule prunes, and of those that a mount has made by itself. */
  keptSnapshots: readonly number[];
  automaticSnapshots: readonly number[];
  /** By the start of a shared stripe's IV: the digests of its units in a row, in base 64. */
  [stripe: `units ${string}`]: string;
  /** The cuts that this state descends from: those that the run made, with numbers above `after` and up to `last`. */
  [run: `run ${string}`]: readonly [after: number, last: number];
}

export interface StoreEntry extends StoreSpec {
  readonly weight: number;
  readonly domain?: string;
  readonly budgetBytesPerDay?: number;
  /** Takes no new units, and is removed once it holds none. */
  readonly leaving?: boolean;
  /** It may belong to another copy of the volume, so it is only read until the user attaches it. */
  readonly detached?: boolean;
}

/** A home on a machine. */
export interface Writer {
  readonly machine: string;
  readonly home: string;
}

/** A state of the volume that this one does not descend from. Its writer is unknown if it has another master key. */
export interface Fork {
  readonly writer: Writer | null;
  readonly timeMs: number | null;
}

/** The kinds of request that a holder has refused, and has not carried out since. */
export type Refusals = Partial<Record<'put' | 'delete', { readonly fault: StoreFault; readonly message: string }>>;

type ByHolder<Value> = Readonly<Record<string, Value>>;

/** Known to this home alone. */
export interface State {
  /** The newest cut that this home has made or loaded, encoded in base 64, and the identity it goes out under. */
  cut: {
    readonly encoded: string;
    readonly identity: Identity;
    /** No cut names a stripe from this draw on. Absent if another home, or an earlier scarfs, made the cut. */
    readonly nextDraw?: number;
    /** Every cut that its run has made since the one numbered `after`. */
    readonly recent?: { readonly after: number; readonly cuts: readonly (readonly [number: number, digest: string])[] };
  };
  /** The last cut of each recent run of this home. A head with any other cut was not made here. */
  runs: readonly (readonly [run: string, cut: number])[];
  /** The newest head that is known to be in the pool. */
  confirmed: { readonly term: number; readonly cut: number; readonly generation: number; readonly writer: Writer };
  /** Whether that head was written from this key-list. */
  claimed: boolean;
  /** By holder: the generation that it is known to have had, and whether it has no other pins. */
  pinned: Readonly<Record<string, readonly [generation: number, tidy: boolean]>>;
  /** The holders that have lost a record, until their listing has been compared with the units that they should have. */
  doubted: readonly number[];
  /** By holder that was put back to an older state: the first draw that it may lack. */
  suspects: Readonly<Record<string, number>>;
  /** By such a holder: the cut that it was put back to, in base 64, until moved stripes have been looked up in that. */
  olderCuts: ByHolder<string>;
  /** By such a holder: the generation of its last head then, or 0 if that is under an earlier key. It keeps that state while files are lost. */
  olderStates: ByHolder<number>;
  /** By holder: the newest head for which it had the whole replica. It keeps all that this head needs. */
  whole: ByHolder<readonly [generation: number, cut: number]>;
  /** The heads since the newest checkpoint that have a twin. */
  twins: { readonly heads: readonly (readonly [generation: number, cut: number])[] };
  /** The holders that this key-list has not compared with its own state since it came out of the pool. */
  unmet: readonly number[];
  /**
   * Set if the rows are those of `cut` as the pool has it, so that later deltas fit them. Holders beyond this count
   * were numbered by this home, and the `late` ones are suspects for lacking that cut. It means nothing
   * once `clean` is set, which every writer does.
   */
  mirror: { readonly holders: number; readonly late?: readonly number[] };
  /** The user has chosen this state over one under a later master key. Stores that have that one hold a fork. */
  acceptsOlderKey: boolean;
  /** Newer cuts that could not be read from these holders. `givenUp` once the user has chosen to write all the same. */
  passedOver: { readonly cuts: State['runs']; readonly holders: readonly number[]; readonly givenUp: boolean };
  /** While the key-list's file changes its key: what is to hold afterwards, sealed under the new key, in base 64. */
  nextIdentity: string;
  forks: ByHolder<Fork>;
  /** The holders whose fork the user has given up, until it is gone from them. */
  discarded: readonly number[];
  refusals: ByHolder<Refusals>;
  /** By holder: how many objects of ballast it has, how many it may have or else -1, and whether the rest did not fit. */
  ballast: ByHolder<readonly [held: number, upTo: number, starved: boolean]>;
  /** While the pool is full: the size of the key-list from which new files are refused. */
  rowLimitBytes: number | null;
  /** The last backup ended for want of room, so the next removes before it stores. */
  backupLackedRoom: boolean;
  draws: { readonly next: number; readonly windows: string };
  /** False from when a writer opens the volume until it closes it with nothing under way. */
  clean: boolean;
  /** What the newest cut lacks. */
  uncut: 'nothing' | 'chores' | 'changes';
  checkpointDue: boolean;
  /** The segment of the journal that is known to have a first frame. */
  openedSegment: number | null;
  /** The times of snapshots that were given though they are no whole second, or read from the clock though they are. */
  timeExceptions: readonly number[];
  budget: { readonly day: number; readonly usedBytes: Readonly<Record<string, number>> };
  /** Seals the home's standby chunks. In hex. */
  standbyKey: string;
}

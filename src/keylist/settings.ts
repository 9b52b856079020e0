/** The JSON documents of the key-list. Keys are in hex. */
import type { StoreSpec } from '../../stores/store.js';

export interface Coding {
  readonly k: number;
  readonly n: number;
  readonly unitSizeBytes: number;
  readonly pack: boolean;
  /** Some stripes may still have an earlier k or n. */
  readonly recoding?: boolean;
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
  /** What every label of this volume says, and the key that tables know its units by. */
  constants: { readonly salt: string; readonly memoryKiB: number; readonly passes: number; readonly ownerKey: string };
  identity: Identity;
  /** Trails whose pins may still have to be deleted. */
  retiredTrails: readonly { readonly key: string; readonly levels: number }[];
  counters: Counters;
}

export interface StoreEntry extends StoreSpec {
  readonly weight: number;
  readonly domain?: string;
  readonly budgetBytesPerDay?: number;
  /** Takes no new units, and is removed once it holds none. */
  readonly leaving?: boolean;
}

/** A home on a machine. */
export interface Writer {
  readonly machine: string;
  readonly home: string;
}

/** Known to this home alone. */
export interface State {
  /** The newest cut that this home has made or loaded, encoded in base 64, and the identity it goes out under. */
  cut: { readonly encoded: string; readonly identity: Identity };
  /** The last cut of each recent run of this home. A head with any other cut was not made here. */
  runs: readonly (readonly [run: string, cut: number])[];
  /** The newest head that is known to be in the pool. */
  confirmed: { readonly term: number; readonly cut: number; readonly generation: number; readonly writer: Writer };
  /** Whether that head was written from this key-list. */
  claimed: boolean;
  /** By holder: the generation that it is known to have had, and whether it has no other pins. */
  pinned: Readonly<Record<string, readonly [generation: number, tidy: boolean]>>;
  /** By holder that was put back to an older state: the first draw that it may lack. */
  suspects: Readonly<Record<string, number>>;
  draws: { readonly next: number; readonly windows: string };
  /** False from when a writer opens the volume until it closes it with nothing under way. */
  clean: boolean;
  /** What the newest cut lacks. */
  uncut: 'nothing' | 'chores' | 'changes';
  checkpointDue: boolean;
  /** The times of snapshots that were given though they are no whole second, or read from the clock though they are. */
  timeExceptions: readonly number[];
  budget: { readonly day: number; readonly usedBytes: Readonly<Record<string, number>> };
}

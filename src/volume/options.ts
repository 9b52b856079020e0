import type { Store, StoreSpec } from '../../stores/store.js';
import type { KdfCost } from '../codec/passphrase.js';
import type { GuardSettings } from '../guards/settings.js';
import type { World } from '../world.js';

/** A passphrase is normalised before use. A recovery key is the text that `init` printed. */
export type Secret = { passphrase: string } | { recoveryKey: string };

export interface Progress {
  task: string;
  done: number;
  total: number;
  unit: 'bytes' | 'stripes' | 'files';
}

export interface Job {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}

export interface StoreSettings {
  weight?: number;
  /** Stores in one failure domain never hold two units of a stripe. By default each is its own. */
  domain?: string;
  /** Bytes a day that rekeying may move to and from this store. Repair is not limited. */
  budgetBytesPerDay?: number;
}

export type NewStore = StoreSpec & StoreSettings;

export interface Environment {
  /** The folder of the volume's local state. */
  home: string;
  /** Opens addresses of your own. Return undefined to leave one to the built-in kinds. */
  openStore?: (spec: StoreSpec) => Store | undefined;
  /** Receives notices for the user. They hold no secrets and no file names. */
  log?: (message: string) => void;
  world?: World;
}

export interface CreateOptions extends Environment {
  passphrase: string;
  stores: readonly NewStore[];
  k?: number;
  n?: number;
  unitSizeBytes?: number;
  /** False gives every file stripes of its own. */
  pack?: boolean;
  kdfCost?: KdfCost;
}

export interface OpenOptions extends Environment {
  secret: Secret;
  /**
   * `write` fails if another machine is the writer, and `take-over` supersedes it. `read` writes
   * nothing to the stores.
   */
  access?: 'write' | 'take-over' | 'read';
  /** Moves stripes after they are read (the default), never, or also when they reach an age. */
  rekey?: 'access' | 'off' | { everyMs: number };
  guards?: GuardSettings;
  fsync?: 'journal' | 'pool';
  /** False leaves rekeying, repair and compaction to explicit calls. Suits a short-lived process. */
  background?: boolean;
  /** How much may wait in the journal while the pool takes no writes. */
  journalLimitBytes?: number;
}

export interface RecoverOptions extends Environment, Job {
  secret: Secret;
  stores: readonly StoreSpec[];
  /** Falls back to an older state if the newest one that these stores know of cannot be read. */
  acceptOlder?: boolean;
}

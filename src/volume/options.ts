import type { StoreSpec } from '../../stores/store.js';
import type { KdfCost } from '../codec/passphrase.js';
import type { GuardSettings } from '../guards/settings.js';
import type { Secret } from '../home/key-file.js';
import type { Job } from '../job.js';
import type { Environment, NewStore } from '../pool/environment.js';

/** Left out, each is as it was or, at first, on and at the level of writing. */
export interface SavingChoices {
  compress?: boolean;
  dedup?: boolean;
  /** zstd's level for what the mover rewrites. */
  moveLevel?: number;
}

export interface CreateOptions extends Environment, SavingChoices {
  /** 1 makes a volume that an earlier scarfs can use too. By default 2. */
  format?: number;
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
  /** The writer is opened to add, change or remove a store, which one false label must not prevent. */
  changesPool?: boolean;
  /** Moves stripes after they are read (the default), never, or also when they reach an age. */
  rekey?: 'access' | 'off' | { everyMs: number };
  guards?: GuardSettings;
  fsync?: 'journal' | 'pool';
  /** False leaves rekeying, repair and compaction to explicit calls. Suits a short-lived process. */
  background?: boolean;
  /** Holds 4 MiB of the home's disk, for deleting when that is full. As `background` by default. */
  homeBallast?: boolean;
  /** How much may wait in the journal while the pool takes no writes. */
  journalLimitBytes?: number;
}

export interface RecoverOptions extends Environment, Job {
  secret: Secret;
  stores: readonly StoreSpec[];
  /** Gives up a newer state that cannot be read whole from these stores. */
  acceptOlder?: boolean;
  /** Makes a home for reading only, of the volume as it was then, from stores that keep what is deleted. */
  atMs?: number;
}

export type VolumeOptions = Omit<OpenOptions, 'secret'>;

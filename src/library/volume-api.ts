/** The library's types. They are a promise: things may be added, and nothing may change. */
import type { Store, StoreSpec } from '../../stores/store.js';

/** From the root of the volume. A string stands for its UTF-8 bytes. No symlink is followed. */
export type Path = string | Uint8Array;

export type Secret = { passphrase: string } | { recoveryKey: string };

export interface HomeOptions {
  /** The folder of the volume's local state. */
  home: string;
  /** Opens addresses of your own, such as `mine://a`. Return undefined to leave one to the built-in kinds. */
  openStore?: (spec: StoreSpec) => Store | undefined;
  /** Receives notices for the user. */
  log?: (message: string) => void;
}

export interface CreateOptions extends HomeOptions {
  passphrase: string;
  stores: readonly (string | StoreSpec)[];
  k?: number;
  n?: number;
  unitSizeBytes?: number;
  /** What Argon2id spends on the passphrase. */
  kdfCost?: { memoryKiB: number; passes: number };
}

export interface Created {
  /** Opens the volume in place of the passphrase. It is shown only here. */
  recoveryKey: string;
  k: number;
  n: number;
  warnings: string[];
}

export type OpenOptions = HomeOptions &
  Secret & {
    /** `write`, the default, fails if another machine is the writer, and `take-over` supersedes it. */
    access?: 'write' | 'take-over' | 'read';
  };

export type RecoverOptions = HomeOptions & Secret & { stores: readonly (string | StoreSpec)[] };

export interface Stat {
  type: 'file' | 'directory' | 'symlink' | 'other';
  sizeBytes: number;
  /** Permission bits. */
  mode: number;
  mtimeMs: number;
}

export interface DirectoryEntry extends Stat {
  name: string;
  /** Exact, also for a name that is not UTF-8. */
  nameBytes: Buffer;
}

export interface SyncResult {
  /** `degraded`: all is in the pool but not on every store. `waiting`: something is only on this machine. */
  outcome: 'synced' | 'degraded' | 'waiting';
  /** What is degraded or waits, and the way out. */
  problem: string | null;
}

/** Calls on paths reject with an `FsError`, whose `code` is such as `ENOENT`, or `EIO` for lost data. */
export interface Volume {
  readFile(path: Path): Promise<Buffer>;
  /** The bytes from `start` up to, and not including, `end`. */
  readStream(path: Path, range?: { start?: number; end?: number }): AsyncIterable<Buffer>;
  /** The file appears, or is replaced, whole or not at all. It keeps the mode and owner of one that it replaces. */
  writeFile(
    path: Path,
    data: string | Uint8Array | Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
    options?: { mode?: number },
  ): Promise<void>;
  mkdir(path: Path, options?: { recursive?: boolean; mode?: number }): Promise<void>;
  readdir(path: Path): Promise<DirectoryEntry[]>;
  stat(path: Path): Promise<Stat>;
  remove(path: Path, options?: { recursive?: boolean }): Promise<void>;
  /** Replaces a file or an empty directory at `to`. */
  rename(from: Path, to: Path): Promise<void>;
  /** Brings all that was written into the pool. */
  sync(): Promise<SyncResult>;
  /** Waits for the calls under way, syncs, and lets go of the home. Streams that are being read fail. */
  close(): Promise<SyncResult>;
}

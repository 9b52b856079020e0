import type { FileSystem } from './filesystem.js';

export type DriverName = 'kernel' | 'fuse-native';

/** By the names that mount(8) gives them. */
export type MountFlag =
  | 'nosuid'
  | 'nodev'
  | 'noexec'
  | 'nodiratime'
  | 'nosymfollow'
  | 'sync'
  | 'dirsync'
  | `${'' | 'fs' | 'def' | 'root'}context=${string}`;

export interface MountOptions {
  /** An absolute path to an existing directory. */
  mountPoint: string;
  readOnly: boolean;
  allowOther: boolean;
  flags?: readonly MountFlag[];
  /** Receives whatever the file system throws that is no `FsError`. */
  onFault(operation: string, error: unknown): void;
}

export interface Mounted {
  /** Resolves once the kernel has let go, by whomever it was unmounted, and no call is under way. */
  readonly ended: Promise<void>;
  /** Rejects with a `MountError` if the mount is busy. `force` detaches it and cuts off its users. */
  unmount(force: boolean): Promise<void>;
  /** Resolves once the kernel has dropped what the watcher was told is stale. */
  cachesDropped(): Promise<void>;
}

/** Resolves when the mount is usable. */
export type Driver = (fileSystem: FileSystem, options: MountOptions) => Promise<Mounted>;

/** The message names the cause and the way out. */
export class MountError extends Error {
  override name = 'MountError';
}

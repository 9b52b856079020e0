import { createRequire } from 'node:module';
import { MountError } from '../driver.js';

/** Takes 0, a count or a negative errno, and then the answer. */
export type Done = (result: number, ...answer: unknown[]) => void;
export type NativeHandler = (request: Buffer, opcode: number, ...args: unknown[]) => void;

/** The parts of fuse-native that we use or replace. Most are private to it, which is why its version is pinned. */
export interface Fuse {
  mount(done: (error: Error | null) => void): void;
  unmount(done: (error: Error | null) => void): void;
  _fuseOptions(): string;
  /** The addon's `fuse_thread_t`. */
  _thread: Buffer;
  _handlers: NativeHandler[];
  _op_getxattr(done: Done, path: string, name: string, into: Buffer): void;
  _op_listxattr(done: Done, path: string, into: Buffer): void;
}

export interface FuseClass {
  new (mountPoint: string, operations: object, options: { timeout: false }): Fuse;
  unmount(mountPoint: string, done: (error: null) => void): void;
}

export function loadLibrary(): FuseClass {
  let library: FuseClass;
  try {
    library = createRequire(import.meta.url)('fuse-native') as FuseClass;
  } catch (error) {
    const cause = (error as Error).message.trim().split('\n')[0];
    throw new MountError(
      `fuse-native cannot be loaded (${cause}): install libfuse 2 and a C compiler, then install scarfs again`,
    );
  }
  // Its own unmount puts the path into a shell command. We detach the mount ourselves.
  library.unmount = (_mountPoint, done) => done(null);
  return library;
}

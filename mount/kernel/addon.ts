import { createRequire } from 'node:module';

export type Watch = { readonly watch: unique symbol };

/** A negative number is an errno. */
export interface Addon {
  mount(source: string, target: string, type: string, flags: number, data: string): number;
  pageBytes(): number;
  /** Takes the id of a thread of this process. Any but the calling one is marked a moment later. */
  markIoFlusher(thread: number): number;
  socketPair(): [number, number] | number;
  /** Takes a descriptor that has already been sent. Children do not inherit it. */
  receiveDescriptor(socket: number): number;
  /** Another, non-blocking descriptor for the same mount. Closing either fails the requests taken from it. */
  cloneDevice(fd: number): number;
  /** The length of the next request, or 0 if none came within `spinUs`. */
  receive(fd: number, into: Buffer, spinUs: number): number;
  send(fd: number, reply: Buffer, lengthBytes: number): number;
  startWatch(fd: number, onReadable: () => void): Watch;
  /** Must be called exactly once, before the descriptor is closed. */
  stopWatch(watch: Watch): void;
}

/** Throws if the addon is not built. */
export function loadAddon(): Addon {
  return createRequire(import.meta.url)('../../../build/Release/fuse.node') as Addon;
}

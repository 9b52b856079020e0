import { hash } from 'node:crypto';

/** 32 secret bytes: the capability for one unit. */
export type Token = Buffer;

/** No store may return a longer label. */
export const MAX_LABEL_BYTES = 256;

/** What a get met: `damaged` is an object that exists but has another size, or cannot be read. */
export type GetResult = 'found' | 'absent' | 'damaged';

export interface Space {
  totalBytes: number;
  freeBytes: number;
  /** Where the number of objects has a bound of its own, as with a table of inodes. */
  objects?: { total: number; free: number };
  /** Equal for stores that draw on the same free space, such as two folders on one disk. */
  device: string;
}

/**
 * One backend that holds opaque objects. Nothing it returns is trusted.
 *
 * Methods may be called concurrently, and the store bounds its own parallelism. They reject with a
 * `StoreError`. A store that failed must work again, without being reopened, once its cause is gone.
 */
export interface Store {
  /** Null if the store answers but has no label. Reads the backend each time. */
  readLabel(): Promise<Buffer | null>;
  /** Creates the store's folder or space if need be. Atomic, and durable on return. */
  writeLabel(label: Buffer): Promise<void>;
  /** Durable on return. Succeeds if there is none. */
  deleteLabel(): Promise<void>;
  /**
   * Readable on return, durable after the next `flush`. A put that fails or is cut short may leave a
   * damaged object, which a second put replaces and `delete` removes. The caller leaves `unit`
   * alone until the promise settles, and the store does not touch it afterwards.
   */
  put(token: Token, unit: Buffer): Promise<void>;
  /** Fills `into`, whose length is the size expected. `absent` is an answer, never a failure to ask. */
  get(token: Token, into: Buffer): Promise<GetResult>;
  /** Any number of tokens; absent ones are fine. Durable after the next `flush`. */
  delete(tokens: readonly Token[]): Promise<void>;
  /** Makes every put and delete that had returned before this call survive a power cut. */
  flush(): Promise<void>;
  /** Null if the store knows no bound. */
  space(): Promise<Space | null>;
  /** Ends connections and timers. Calls under way reject or finish. */
  close(): Promise<void>;

  /**
   * For a store that cannot tell used space from free without a secret. Called before any put, it
   * promises that no put under `ownerKey` overwrites another unit put under the same key.
   */
  bind?(ownerKey: Buffer): void;
  /** Like `put`, but false if an object is there, which it leaves alone. A server that cannot tell replaces it. */
  putNew?(token: Token, unit: Buffer): Promise<boolean>;
  /** Things the user should know before relying on this store, such as bucket versioning. */
  warnings?(): Promise<string[]>;
  /**
   * Set if it ends every call by time limits of its own, which allow for a slow line and for pauses that the service
   * asks for. Callers then need set none.
   */
  readonly limitsItsWaits?: boolean;
  /** For stores that can list. A listing is never proof of absence. */
  readonly listing?: Listing;
  /** For stores whose other end may keep what is deleted or replaced. */
  readonly history?: History;
  /** Present on a store made of many holders. Units then go to its members, not to the store itself. */
  readonly swarm?: Swarm;
}

export interface Listing {
  /** The object name of every unit, in pages. Those that the store knows to be shorter than `minBytes` are left out. */
  names(minBytes?: number): AsyncIterable<string[]>;
  deleteNames(names: readonly string[]): Promise<void>;
}

/** What had a name for a while. The times are by the store's clock. */
export interface Version {
  readonly fromMs: number;
  /** Infinite while it is the present one. */
  readonly toMs: number;
  /** Means something only to the store that gave it. */
  readonly id: string;
}

/** A token of null stands for the label. No caller can change what is kept. */
export interface History {
  /** Whether the other end is set to keep anything. */
  isKept(): Promise<boolean>;
  /** Oldest first. If there are too many, the newest are left out. */
  versions(token: Token | null): Promise<Version[]>;
  get(token: Token, version: Version, into: Buffer): Promise<GetResult>;
  readLabel(version: Version): Promise<Buffer | null>;
}

/** Members are named by their public key, in lower-case hex. Each is a failure domain of its own. */
export interface Swarm {
  /** Live members, nearest to the token first. The token itself is shown to nobody. */
  nearest(token: Token): Promise<string[]>;
  /**
   * Up to `count` live members near fixed points of this swarm: anybody with its address finds
   * mostly the same ones. They hold the label and whatever else must be found without a record.
   */
  keepers(count: number): Promise<string[]>;
  /** One member as a store. Cheap, and does no I/O. Closed with the swarm. */
  member(key: string): Store;
}

/** Classed by what to do next. */
export type StoreFault =
  /** Try again later. */
  | 'unavailable'
  /** Gets and deletes still work. */
  | 'full'
  /** Gets still work. */
  | 'read-only'
  /** The user must correct an address, a key or a clock. */
  | 'refused';

/** The message names the cause and the way out, and holds no token or credential. */
export class StoreError extends Error {
  /** Set if the message begins by naming the store, so that nobody names it again. */
  subject?: string;
  /** Set if only the object that was asked for is out of reach, and the store works otherwise. */
  ofOneObject?: boolean;
  /** Set if the service asked for fewer requests: the pause that it named, or 0. */
  retryAfterMs?: number;

  constructor(
    readonly fault: StoreFault,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = 'StoreError';
  }
}

/** The form of a store's own messages: its name, then what is wrong with it and the way out. */
export function faultOf(fault: StoreFault, subject: string, what: string, options?: ErrorOptions): StoreError {
  return Object.assign(new StoreError(fault, `${subject} ${what}`, options), { subject });
}

/** Everything needed to reach a store. The key-list keeps it. */
export interface StoreSpec {
  /** An absolute path or a URL. May hold a secret: show it only through `displayAddress`. */
  address: string;
  credentials?: Readonly<Record<string, string>>;
  bandwidthBytesPerS?: number;
}

const NAME_PREFIX = Buffer.from('scarfs/1 name');

/** The name a unit is stored under. It does not give the token back. */
export function objectName(token: Token): string {
  return hash('sha256', Buffer.concat([NAME_PREFIX, token]));
}

export function isObjectName(name: string): boolean {
  return /^[0-9a-f]{64}$/.test(name);
}

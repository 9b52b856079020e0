import type { HomeRoom } from '../home/home-room.js';
import type { Standby } from '../home/standby.js';
import type { Extent } from '../keylist/extent.js';
import type { Follower } from '../replica/following/follower.js';
import type { Context } from '../stripes/context.js';
import type { ExtentReader } from '../stripes/reading/extent-reader.js';
import type { Admission } from '../stripes/writing/admission.js';
import type { Backlog } from '../stripes/writing/backlog.js';
import type { Durability } from '../stripes/writing/durability.js';

/** All that files see of the volume below them. */
export interface Storage {
  readonly context: Pick<
    Context,
    | 'keyList'
    | 'world'
    | 'log'
    | 'role'
    | 'sharedBytes'
    | 'requireWriter'
    | 'capacityBytes'
    | 'stripeBuffers'
    | 'noteForeground'
    | 'clockMs'
    | 'chunker'
  >;
  readonly reader: Pick<ExtentReader, 'read' | 'readAhead' | 'marksReads' | 'unmarked'>;
  readonly backlog: Pick<Backlog, 'addWhole' | 'addPieces'>;
  readonly admission: Pick<
    Admission,
    'admit' | 'requireRowRoom' | 'noteDirty' | 'noteOverwritten' | 'dirtyLimitBytes' | 'offeredBytes' | 'totalBytes'
  >;
  readonly durability: Pick<Durability, 'flush' | 'relieveHome'>;
  readonly homeRoom: Pick<HomeRoom, 'isCramped' | 'requireForRows'>;
  readonly standby: Pick<Standby, 'keep' | 'read'>;
  readonly follower: Pick<Follower, 'catchUp' | 'freshen' | 'obstacle'>;
  /** Extents that point to a chunk which the volume has already, or null. */
  findShared(chunk: { name: Buffer; start: number; sizeBytes: number }, ino: number): Extent[] | null;
  /** Undefined if nothing had to be waited for. */
  fsync(): Promise<void> | undefined;
}

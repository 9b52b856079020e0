/** Reports are plain JSON, printed as they are by `--json`. Fields may be added but never changed. */
import type { GuardSettings } from './guards/settings.js';

/** `degraded` is readable with less than full redundancy. */
export type Health = 'safe' | 'degraded' | 'unreadable';

export interface Traffic {
  gets: number;
  puts: number;
  deletes: number;
  bytesRead: number;
  bytesWritten: number;
}

export interface StoreReport {
  /** Hex. Any unique prefix names the store, as does its address. */
  id: string;
  /** Without secrets. */
  address: string;
  /** The AWS profile that its whole address names. */
  profile?: string;
  state: 'online' | 'offline' | 'full' | 'read-only';
  /** Why it is not online. */
  problem: string | null;
  leaving: boolean;
  /** Why nothing is written to it: it may belong to another copy of the volume, holds changes that this home lacks, or has a later label. */
  hold: 'detached' | 'fork' | 'later-format' | null;
  weight: number;
  domain: string | null;
  units: number;
  freeBytes: number | null;
  /** The size of its disk or quota, which other data may share. */
  totalBytes: number | null;
  /** Members that answer, for a swarm. */
  members: number | null;
  bandwidthBytesPerS: number | null;
  budgetBytesPerDay: number | null;
  budgetUsedBytes: number;
  /** Since the volume was opened. */
  traffic: Traffic;
}

/** Changes that a store holds, and that the volume in this home does not descend from. */
export interface ForkReport {
  store: string;
  /** When and from which home they were last synced, if that can be told. */
  timeMs: number | null;
  home: string | null;
}

export interface VolumeStatus {
  health: Health;
  /** What keeps it from being safe, other than the stores' own problems. */
  problems: string[];
  /** Paths of files that are known to be lost, at most 10,000. */
  lost: string[];
  /** Whether the pool holds a state that this home lacks, so that nothing can be told of the units. */
  outdated: boolean;
  forks: ForkReport[];
  k: number;
  n: number;
  unitSizeBytes: number;
  /** How many more stores can be lost with no loss of data. Negative if data is out of reach. */
  redundancyLeft: number;
  /** More stores have lost data, and have yet to be checked, than can be done without. */
  isUnproven: boolean;
  /** `superseded`: another machine is the writer. */
  role: 'writer' | 'reader' | 'superseded';
  stores: StoreReport[];
  stripes: number;
  degradedStripes: number;
  unreadableStripes: number;
  /** File bytes that are not yet in the pool. */
  pendingBytes: number;
  /** Whether the key-list has changes that the replica lacks. */
  replicaBehind: boolean;
  pendingMoves: number;
  movesWaitingForBudget: number;
  pendingDeletes: number;
  guards: GuardSettings & { decoyBytes: number; mixBytes: number; coverBytes: number };
  codec: string;
}

export interface SyncReport {
  /** `degraded`: all is in the pool but not on every store. `waiting`: something is not in the pool. */
  outcome: 'synced' | 'degraded' | 'waiting';
  /** Addresses of the stores that take no writes. */
  offline: string[];
  pendingBytes: number;
  /** Paths of files that are known to be lost, at most 10,000. */
  lost: string[];
  /** What is degraded or waits, and the way out. */
  problem: string | null;
}

export interface MoveReport {
  moved: number;
  /** Stripes left where they were, and still to be moved. */
  waiting: number;
  unreadable: number;
  problem: string | null;
}

export interface UnitLocation {
  store: string;
  name: string;
  /** The holder's public key, in a swarm. */
  member?: string;
}

export interface StripeLocation {
  packed: boolean;
  /** Empty while the stripe is on its way to the pool. */
  units: UnitLocation[];
  decoys: UnitLocation[];
}

export interface ScrubReport {
  /** As it is after any repair. Unless the scope is `whole`, `safe` says no more than it does in a status. */
  health: Health;
  /** A `sample` reads a part of the units, and a `quick` scrub only looks whether they are there. */
  scope: 'whole' | 'sample' | 'quick';
  /** What it did not set out to check, in words. */
  notChecked: string[];
  /** Those that it did not look at. They are not among `units`. */
  skippedUnits: number;
  stripes: number;
  units: number;
  /** Missing or not authentic on a store that answers. */
  badUnits: number;
  /** On a store that does not answer. */
  uncheckedUnits: number;
  repairedStripes: number;
  /** Objects that this volume does not know, on stores that can list. Counted by a whole scrub, and deleted by `prune`. */
  unknownObjects: number;
  /** Paths, at most 10,000 each. Bytes that are not UTF-8 appear as `\xNN`. */
  atRisk: string[];
  lost: string[];
  /** They cannot be read now, but may be whole on stores that do not answer. */
  outOfReach: string[];
  /** As in the status. Nothing is then called damaged. */
  outdated: boolean;
  problem: string | null;
}

export interface SnapshotInfo {
  name: string;
  createdMs: number;
  /** Present if no rule prunes it. */
  kept?: true;
  /** Present if `mount --snapshot-every` made it. */
  automatic?: true;
}

export interface SnapshotSizes {
  /** Names of every kind but directories. */
  files: number;
  sizeBytes: number;
  /** The bytes of files that neither the live tree nor another snapshot has. */
  freesBytes: number;
}

/** Paths here and below begin with a slash at the volume's root. Bytes that are not UTF-8 appear as `\xNN`. */
export interface SnapshotDiff {
  added: string[];
  removed: string[];
  changed: string[];
}

export interface NodeFacts {
  type: 'file' | 'directory' | 'symlink' | 'other';
  sizeBytes: number;
  /** Permission bits. */
  mode: number;
  uid: number;
  gid: number;
  mtimeMs: number;
  /** Of a symlink. */
  target?: string;
}

export interface PathEntry extends NodeFacts {
  name: string;
  path: string;
}

export interface PathVersion extends NodeFacts {
  /** Those that have it, oldest first. */
  snapshots: string[];
  /** Whether the live tree has it. */
  live: boolean;
}

/** Its facts are those of the newest state that has the path. */
export type FoundPath = PathEntry & PathVersion;

export type Change = 'new' | 'changed' | 'removed';

/** Of names of every kind but directories. */
export type ChangeCounts = Record<Change | 'unchanged', number>;

export interface ChangedPath {
  change: Change;
  path: string;
}

export interface BackupReport extends ChangeCounts {
  /** From the sources. */
  bytesRead: number;
  /** What the volume did not have yet, before compression and coding. */
  bytesAdded: number;
  /** Of all files in the copies, not counting holes. */
  totalBytes: number;
  copies: { source: string; path: string }[];
  /** Null in a dry run, as is `sync`. */
  snapshot: string | null;
  pruned: string[];
  sync: SyncReport | null;
  dryRun: boolean;
  /** What changes, if that was asked for. This list and the next two hold at most 10,000 each. */
  paths: ChangedPath[];
  /** The volume's own mount point, home and stores, and other file systems, where they lie in a source. */
  leftOut: string[];
  /** Local paths that could not be read. Each keeps the copy that it had. */
  failed: { path: string; reason: string }[];
  warnings: string[];
}

/** `lost` has too few good units on all its stores. `outOfReach` has too few on those that answer. */
export type Condition = 'atRisk' | 'outOfReach' | 'lost';

/** By stripe, the condition of a range of its bytes. */
export type Findings = Map<number, (bytes: { at: number; length: number; frameBytes?: number | null }) => Condition>;

/** `fileBytes` less what the two save is `storedBytes`. */
export interface Savings {
  /** In files, and in the earlier versions that snapshots keep. */
  fileBytes: number;
  savedByDedupBytes: number;
  savedByCompressionBytes: number;
  storedBytes: number;
  /** What all stripes take in the stores, with parity, padding, dead bytes, shares and the replica. */
  poolBytes: number;
  /** All but the last come from a sample. */
  isEstimate: boolean;
}

export interface SpaceReport extends Savings {
  format: number;
  compress: boolean;
  dedup: boolean;
  moveLevel: number | null;
  /** False if this machine can read what is compressed, but not compress. */
  hasZstd: boolean;
}

/** Nothing in a snapshot can be deleted or replaced. Empty unless one of these paths is in one. */
export function adviceForSnapshots(lost: readonly string[]): string {
  const isAny = lost.some((path) => path.startsWith('.snapshots/'));
  return isAny ? 'Those in a snapshot go only with it: export what you need, then use `scarfs snapshot delete`. ' : '';
}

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
  state: 'online' | 'offline' | 'full' | 'read-only';
  /** Why it is not online. */
  problem: string | null;
  leaving: boolean;
  weight: number;
  domain: string | null;
  units: number;
  freeBytes: number | null;
  /** Members that answer, for a swarm. */
  members: number | null;
  bandwidthBytesPerS: number | null;
  budgetBytesPerDay: number | null;
  budgetUsedBytes: number;
  /** Since the volume was opened. */
  traffic: Traffic;
}

export interface VolumeStatus {
  health: Health;
  k: number;
  n: number;
  unitSizeBytes: number;
  /** How many more stores can be lost with no loss of data. Negative if data is out of reach. */
  redundancyLeft: number;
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
  /** As it is after any repair. */
  health: Health;
  stripes: number;
  units: number;
  /** Missing or not authentic on a store that answers. */
  badUnits: number;
  /** On a store that does not answer. */
  uncheckedUnits: number;
  repairedStripes: number;
  /** Objects that this volume does not know, on stores that can list. Deleted by `prune`. */
  unknownObjects: number;
  /** Paths, at most 10,000 each. Bytes that are not UTF-8 appear as `\xNN`. */
  atRisk: string[];
  lost: string[];
  problem: string | null;
}

export interface SnapshotInfo {
  name: string;
  createdMs: number;
}

import type { FileSystem } from '../../mount/filesystem.js';
import type { Browser } from '../files/browsing/browser.js';
import type { VolumePath } from '../files/paths.js';
import type { RetentionPolicy } from '../files/retention.js';
import type { Job } from '../job.js';
import type { NewStore } from '../pool/environment.js';
import type {
  BackupReport,
  MoveReport,
  ScrubReport,
  SnapshotInfo,
  SpaceReport,
  StoreReport,
  StripeLocation,
  SyncReport,
  VolumeStatus,
} from '../reports.js';
import type { ExportRequest, ImportRequest } from '../transfer/copying.js';
import type { BackupRequest } from '../transfer/inward/backup.js';
import type { TransferReport } from '../transfer/items.js';
import type { Sharing } from '../transfer/sharing.js';
import type { SavingChoices } from './options.js';
import type { PurgeReport } from './purge.js';
import type { UpgradeReport, UpgradeRequest } from './saving.js';
import type { ScrubRequest } from './scrub-scopes.js';

export interface DriveStatus extends VolumeStatus {
  space: SpaceReport;
  files: number;
  snapshots: number;
  home: string;
  /** When everything was last known to be in the pool. Each of these is null if there is no record of one. */
  lastSyncMs: number | null;
  lastBackupMs: number | null;
  /** Of the last scrub from this home that checked every unit. */
  lastScrubMs: number | null;
  /** Set for a home that `recover --at` made. */
  earlierTimeMs?: number;
}

export interface RekeyRequest {
  paths?: readonly VolumePath[];
  /** The stripes that reads have marked. */
  pending?: boolean;
  all?: boolean;
  master?: boolean;
}

/** Null clears a setting. */
export type StoreChanges = { [Key in keyof NewStore]?: NewStore[Key] | null };

export interface SecretsChanged {
  /** Members of a swarm that were away, and keep their shares of the old master key until a writer meets them. */
  readonly absentMembers: number;
  readonly k: number;
}

/** An open volume. Methods reject with a `ScarfsError`, or an `FsError` for a bad path. */
export interface Drive {
  readonly fileSystem: FileSystem;
  /** The paths of the stores that are folders or files on this machine. */
  localPaths(): string[];
  /** Throws unless k stores answer, and says how many are needed. */
  requireReadable(): void;
  /** Asks each store whether it is there. */
  status(): Promise<DriveStatus>;
  /** For a monitor that asks again and again. With remote stores it mostly goes by what the volume's own polls found. */
  routineStatus(): Promise<DriveStatus>;
  /** Brings a reader to the newest state that it can follow the writer to. */
  catchUp(): Promise<void>;
  /** Changes when a store does, or the role. It costs nothing, so it can tell when a status is worth taking. */
  glance(): string;
  /** Brings everything into the pool, completes degraded stripes and carries out deletions. */
  sync(job?: Job): Promise<SyncReport>;
  /** Counts as no access. */
  locate(path: VolumePath): Promise<{ stripes: StripeLocation[] }>;
  rekey(request: RekeyRequest, job?: Job): Promise<MoveReport>;
  scrub(request: ScrubRequest, job?: Job): Promise<ScrubReport>;
  /** Leaves nothing that was deleted in the pool or the home. */
  purge(job?: Job): Promise<PurgeReport>;
  /** Holds for what is written or rewritten from now on. */
  setSaving(choices: SavingChoices): Promise<SpaceReport>;
  /** Call again to resume. */
  upgrade(request: UpgradeRequest, job?: Job): Promise<UpgradeReport>;
  /** Replaces the passphrase, the recovery key or both. */
  changePassphrase(passphrase: string | undefined, recoveryKey?: string): Promise<SecretsChanged>;
  /** Whether this is the volume's passphrase or its recovery key. */
  acceptsSecret(text: string): Promise<boolean>;

  listStores(): Promise<StoreReport[]>;
  addStore(store: NewStore): Promise<{ store: StoreReport; warnings: string[] }>;
  /** `name` is an address or a prefix of an id. Drains or rebuilds first. Call again to resume. */
  removeStore(name: string, job?: Job): Promise<MoveReport>;
  /** Lets the volume write to a store that is detached or, with `discardFork`, holds a fork. */
  attachStore(name: string, discardFork: boolean): Promise<StoreReport>;
  setStore(name: string, changes: StoreChanges): Promise<StoreReport & { warnings?: string[] }>;
  /** Recodes every stripe. Call again to resume. */
  setCoding(coding: { k?: number; n?: number }, job?: Job): Promise<MoveReport>;

  listSnapshots(): SnapshotInfo[];
  /** `createdMs` is the time to record, by default now. */
  createSnapshot(name: string, createdMs?: number): Promise<SnapshotInfo>;
  deleteSnapshots(names: readonly string[]): Promise<void>;
  /** Protects snapshots from pruning, or ends that. Returns their own names. */
  keepSnapshots(names: readonly string[], isKept: boolean): Promise<string[]>;
  /** If the tree has changed since the last snapshot, makes one and prunes those that were made in this way. */
  snapshotIfChanged(keep: RetentionPolicy, job?: Job): Promise<SnapshotInfo | null>;
  /** Makes the whole live tree what it was in the snapshot, which is kept. */
  restoreSnapshot(name: string): Promise<void>;

  exportTree(request: ExportRequest, job?: Job): Promise<TransferReport>;
  importTree(request: ImportRequest, job?: Job): Promise<TransferReport>;
  /** Copies, makes a snapshot, prunes and syncs. One at a time. */
  backup(request: BackupRequest, job?: Job): Promise<BackupReport>;
  readonly browser: Browser;
  readonly sharing: Sharing;

  /** Syncs if this is the writer, then lets go of the home. */
  close(job?: Job): Promise<SyncReport>;
}

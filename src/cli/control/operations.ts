import { FsError } from '../../../mount/filesystem.js';
import { ScarfsError } from '../../errors.js';
import type { FindRequest } from '../../files/browsing/browser.js';
import type { Job } from '../../job.js';
import type { NewStore } from '../../pool/environment.js';
import type { SnapshotInfo, SnapshotSizes } from '../../reports.js';
import type { ExportRequest, ImportRequest } from '../../transfer/copying.js';
import type { BackupRequest } from '../../transfer/inward/backup.js';
import type { OutputJob } from '../../transfer/output-sink.js';
import type { Drive, RekeyRequest, StoreChanges } from '../../volume/drive-api.js';
import type { SavingChoices } from '../../volume/options.js';
import type { UpgradeRequest } from '../../volume/saving.js';
import { systemReason } from '../output/failure.js';
import { sendRows } from './rows.js';

/**
 * Work on an open drive: in the daemon if the volume is mounted, else in the command's own process.
 * Requests and results may hold JSON values and Buffers. The daemon has another working directory, so
 * local paths must be absolute, and it serves the mount, so it must not touch them synchronously.
 */
export interface Operation<Request, Result> {
  /** Whether the request needs to write to the pool. */
  writes(request: Request): boolean;
  run(drive: Drive, request: Request, job: OutputJob): Promise<Result>;
}

type Run<Request, Result> = Operation<Request, Result>['run'];

function reading<Request, Result>(run: Run<Request, Result>): Operation<Request, Result> {
  return { writes: () => false, run };
}

function writing<Request, Result>(run: Run<Request, Result>): Operation<Request, Result> {
  return { writes: () => true, run };
}

function locate(drive: Drive, path: Buffer): ReturnType<Drive['locate']> {
  return drive.locate(path).catch((error: unknown) => {
    if (!(error instanceof FsError)) throw error;
    throw new ScarfsError('failed', `${path.toString()} in the volume: ${systemReason(error)}.`);
  });
}

/** The socket alone is no proof: somebody may have found the machine unlocked. */
async function changePassphrase(
  drive: Drive,
  request: { secret: string; passphrase?: string; recoveryKey?: string },
): ReturnType<Drive['changePassphrase']> {
  if (!(await drive.acceptsSecret(request.secret))) {
    throw new ScarfsError('wrong-passphrase', 'Wrong passphrase. Give the present one, or the recovery key.');
  }
  return drive.changePassphrase(request.passphrase, request.recoveryKey);
}

type ScrubRequest = Parameters<Drive['scrub']>[0];

const SCRUB = {
  writes: (request: ScrubRequest) => Boolean(request.repair || request.prune),
  run: (drive: Drive, request: ScrubRequest, job: Job) => drive.scrub(request, job),
};

/** Loaded by `--help`, so an entry imports what it needs inside its function. */
export const OPERATIONS = {
  status: reading((drive, _request: null) => drive.status()),
  sync: writing((drive, _request: null, job) => drive.sync(job)),
  locate: reading(locate),
  rekey: writing((drive, request: RekeyRequest, job) => drive.rekey(request, job)),
  scrub: SCRUB,
  purge: writing((drive, _request: null, job) => drive.purge(job)),
  setSaving: writing((drive, choices: SavingChoices) => drive.setSaving(choices)),
  upgrade: writing((drive, request: UpgradeRequest, job) => drive.upgrade(request, job)),
  changePassphrase: writing(changePassphrase),
  // A name of its own, which a daemon that would ignore the new key does not know.
  changeRecoveryKey: writing(changePassphrase),
  listStores: reading((drive, _request: null) => drive.listStores()),
  addStore: writing((drive, store: NewStore) => drive.addStore(store)),
  removeStore: writing((drive, name: string, job) => drive.removeStore(name, job)),
  setStore: writing((drive, request: { name: string; changes: StoreChanges }) =>
    drive.setStore(request.name, request.changes),
  ),
  attachStore: writing((drive, request: { name: string; discardFork: boolean }) =>
    drive.attachStore(request.name, request.discardFork),
  ),
  setCoding: writing((drive, coding: { k?: number; n?: number }, job) => drive.setCoding(coding, job)),
  listSnapshots: reading(
    async (drive, request: { sizes: true } | null, job): Promise<(SnapshotInfo & Partial<SnapshotSizes>)[]> =>
      request?.sizes ? drive.browser.measuredSnapshots(job) : drive.listSnapshots(),
  ),
  diffSnapshots: reading((drive, request: { from: string; to?: string }, job) =>
    drive.browser.diff(request.from, request.to, job),
  ),
  keepSnapshots: writing((drive, request: { names: string[]; isKept: boolean }) =>
    drive.keepSnapshots(request.names, request.isKept),
  ),
  createSnapshot: writing((drive, request: { name: string; createdMs?: number }) =>
    drive.createSnapshot(request.name, request.createdMs),
  ),
  deleteSnapshots: writing((drive, names: string[]) => drive.deleteSnapshots(names)),
  restoreSnapshot: writing((drive, name: string) => drive.restoreSnapshot(name)),
  exportTree: reading((drive, request: ExportRequest, job) => drive.exportTree(request, job)),
  exportToOutput: reading((drive, path: Buffer, job) => drive.exportTree({ path, destination: null }, job)),
  // Names of their own, which a daemon that would run up the bill does not know.
  exportUnmarked: reading((drive, request: ExportRequest, job) =>
    drive.exportTree({ ...request, unmarked: true }, job),
  ),
  scrubPart: SCRUB,
  importTree: writing((drive, request: ImportRequest, job) => drive.importTree(request, job)),
  backup: {
    writes: (request: BackupRequest) => !request.dryRun,
    run: (drive: Drive, request: BackupRequest, job: Job) => drive.backup(request, job),
  },
  list: reading((drive, request: { path: Buffer; recursive: boolean }, job) =>
    sendRows(drive.browser.list(request.path, request.recursive, job), job),
  ),
  find: reading((drive, request: FindRequest, job) => sendRows(drive.browser.find(request, job), job)),
  versions: reading((drive, path: Buffer, job) => drive.browser.versions(path, job)),
  share: writing((drive, request: { path: Buffer; withCredentials: boolean }, job) =>
    drive.sharing.share(request.path, request.withCredentials, job),
  ),
  showShare: reading(async (drive, request: { id: string; withCredentials: boolean }) =>
    drive.sharing.show(request.id, request.withCredentials),
  ),
  listShares: reading(async (drive, _request: null) => drive.sharing.list()),
  unshare: writing((drive, id: string, job) => drive.sharing.unshare(id, job)),
};

export type OperationName = keyof typeof OPERATIONS;
export type RequestOf<Name extends OperationName> = Parameters<(typeof OPERATIONS)[Name]['run']>[1];
export type ResultOf<Name extends OperationName> = Awaited<ReturnType<(typeof OPERATIONS)[Name]['run']>>;

export function findOperation(name: string): Operation<unknown, unknown> | null {
  return Object.hasOwn(OPERATIONS, name) ? OPERATIONS[name as OperationName] : null;
}

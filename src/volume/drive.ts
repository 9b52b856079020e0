import { localPath } from '../../stores/address.js';
import { ScarfsError } from '../errors.js';
import { snapshotIfChanged } from '../files/browsing/automatic-snapshots.js';
import { Browser } from '../files/browsing/browser.js';
import type { Files } from '../files/files.js';
import { Snapshots } from '../files/snapshots.js';
import { plantRoot } from '../files/tree.js';
import { noteHistory } from '../home/history.js';
import { unlockKeyFile } from '../home/key-file.js';
import type { NewStore } from '../pool/environment.js';
import { findStore } from '../pool/find-store.js';
import type { PoolStore } from '../pool/pool-store.js';
import type { BackupReport, StoreReport, SyncReport, VolumeStatus } from '../reports.js';
import type { Context } from '../stripes/context.js';
import { exportTree, importTree } from '../transfer/copying.js';
import { Backup } from '../transfer/inward/backup.js';
import type { Surroundings } from '../transfer/inward/surroundings.js';
import { Sharing } from '../transfer/sharing.js';
import type { PoolChanges } from '../upkeep/pool-changes.js';
import { realWorld } from '../world.js';
import { type Created, createVolume } from './create.js';
import type { Drive, DriveStatus } from './drive-api.js';
import { locate } from './locate.js';
import { openVolume, recoverVolume } from './open.js';
import type { CreateOptions, OpenOptions } from './options.js';
import { purge } from './purge.js';
import { rekey } from './rekey.js';
import { reportSpace, setSaving, upgrade } from './saving.js';
import { scrub } from './scrub.js';
import { damagedFiles, reportHistory, reportStatus, reportStore, unreadableFiles } from './status.js';
import type { Volume } from './volume.js';

/** An inspection takes some dozens of requests to each store. */
const ROUTINE_INSPECTION_MS = 12 * 3_600_000;

export const recoverDrive = recoverVolume;

export function createDrive(options: CreateOptions): Promise<Created> {
  return createVolume(options, (keyList) => plantRoot(keyList, (options.world ?? realWorld).nowMs()));
}

export async function openDrive(options: OpenOptions): Promise<Drive> {
  const { volume, unlock } = await openVolume(options);
  try {
    return driveOver(volume, unlock);
  } catch (error) {
    await volume.abandon().finally(unlock);
    throw error;
  }
}

function requireReadable({ pool, coding }: Context): void {
  const answering = [...pool.holders.values()].filter(({ readable }) => readable).length;
  if (answering >= coding.k) return;
  throw new ScarfsError(
    'offline',
    `This volume needs ${coding.k} stores, and only ${answering} of ${pool.holders.size} answer (${pool.describeTrouble()}). ` +
      'Bring them back or, if one has moved, give its new address with `scarfs store set`.',
  );
}

export function driveOver(volume: Volume, unlock: () => void): Drive {
  const { parts } = volume;
  const { context, files, home, refresh, replica, scatter, shares } = parts;
  const { keyList, pool, log } = context;
  if (context.role === 'writer') files.purgeOrphans();
  const snapshots = new Snapshots(files);
  const writer = async (): Promise<PoolChanges> => {
    await parts.refresh();
    context.requireWriter();
    return parts.poolChanges;
  };
  const status = (): Promise<VolumeStatus> => parts.refresh().then(() => reportStatus(parts));
  const reportOf = async (store: PoolStore): Promise<StoreReport> =>
    (await status()).stores.find(({ id }) => id === store.id) ?? reportStore(parts, store, 0);
  const localPaths = (): string[] => [...pool.stores.values()].flatMap(({ entry }) => localPath(entry.address) ?? []);
  const isReadable = async (): Promise<boolean> => (await unreadableFiles(context)).size === 0;
  const surroundings = (damaged = damagedFiles(context)): Surroundings => ({
    ownPaths: [home.folder, ...localPaths()],
    damaged,
    isReadable,
  });
  const noteSync = (report: SyncReport): SyncReport => {
    if (context.role === 'writer' && report.outcome !== 'waiting')
      noteHistory(home.folder, { syncMs: context.world.nowMs() });
    return report;
  };
  const knownStatus = async (): Promise<DriveStatus> => ({
    ...(await reportStatus(parts)),
    space: await reportSpace(parts),
    files: keyList.counters.files,
    snapshots: snapshots.list().length,
    ...reportHistory(parts),
    earlierTimeMs: home.earlierTimeMs,
  });
  let inspectedMs = context.world.steadyMs();
  const inspectedStatus = (): Promise<DriveStatus> => {
    inspectedMs = context.world.steadyMs();
    return parts.inspect().then(knownStatus);
  };
  const browser = new Browser(files, snapshots);
  let isBackingUp = false;
  // A crash may have come between deleting a snapshot and removing its rows.
  const pruning = volume.followsCrash ? snapshots.prune().catch((error: Error) => log(error.message)) : null;
  let closing: Promise<SyncReport> | undefined;
  return {
    fileSystem: files.fileSystem,
    localPaths,
    requireReadable: () => requireReadable(context),
    status: inspectedStatus,
    routineStatus: () =>
      // A follower's inspection has to search for the writer's pins, which takes hundreds of requests.
      pool.hasRemote && (parts.follower.isCopy || context.world.steadyMs() - inspectedMs < ROUTINE_INSPECTION_MS)
        ? knownStatus()
        : inspectedStatus(),
    catchUp: async () => parts.follower.catchUp(),
    glance: () => `${context.role} ${pool.describeTrouble()}`,
    sync: (job) => volume.sync(job).then(noteSync),
    locate: async (path) => ({ stripes: await locate(parts, path) }),
    rekey: (request, job = {}) => rekey(parts, request, job),
    purge: (job = {}) => purge(parts, job),
    setSaving: (choices) => setSaving(parts, choices).then(() => reportSpace(parts)),
    upgrade: (request, job = {}) => upgrade(parts, request, job),
    async scrub(request, job = {}) {
      const report = await scrub(parts, request, job);
      if (report.scope === 'whole' && report.uncheckedUnits === 0 && !report.outdated)
        noteHistory(home.folder, { scrubMs: context.world.nowMs(), hasDamage: false });
      if (report.badUnits > 0 && report.health !== 'safe') noteHistory(home.folder, { hasDamage: true });
      return report;
    },
    async changePassphrase(passphrase, recoveryKey) {
      await (await writer()).changeMasterKey({ passphrase, recoveryKey });
      const absent = [...pool.holders.values()].filter(({ member, takesRecords }) => member !== null && !takesRecords);
      return { absentMembers: absent.length, k: context.coding.k };
    },
    acceptsSecret: (passphrase) =>
      unlockKeyFile(home.readKeyFile(), { passphrase }).then(
        () => true,
        () => false,
      ),
    listStores: async () => (await status()).stores,
    async addStore(newStore) {
      const { store, warnings } = await (await writer()).addStore(newStore);
      return { store: reportStore(parts, store, 0), warnings };
    },
    removeStore: async (name, job = {}) => (await writer()).removeStore(findStore(pool, name), job),
    async attachStore(name, discardFork) {
      const poolChanges = await writer();
      const store = findStore(pool, name);
      await poolChanges.attachStore(store, discardFork);
      return reportOf(store);
    },
    async setStore(name, changes) {
      const poolChanges = await writer();
      const store = findStore(pool, name);
      const given = Object.entries(changes).filter(([, value]) => value !== undefined);
      const merged = Object.entries({ ...store.entry, ...Object.fromEntries(given) }).filter(
        ([, value]) => value !== null,
      );
      const warnings = await poolChanges.setStore(store, {
        address: store.entry.address,
        ...Object.fromEntries(merged),
      } satisfies NewStore);
      return { ...(await reportOf(store)), ...(warnings.length > 0 && { warnings }) };
    },
    setCoding: async (coding, job = {}) => (await writer()).setCoding(coding, job),
    listSnapshots: () => snapshots.list(),
    createSnapshot: (name, createdMs) => snapshots.create(name, createdMs),
    deleteSnapshots: (names) => snapshots.delete(names),
    keepSnapshots: (names, isKept) => snapshots.keep(names, isKept),
    snapshotIfChanged: (keep, job = {}) =>
      snapshotIfChanged(
        files,
        snapshots,
        { keep, isBusy: () => isBackingUp, commit: () => replica.commit(), isReadable },
        job,
      ),
    restoreSnapshot: (name) => snapshots.restore(name),
    exportTree: (request, job = {}) => exportTree(request.unmarked ? files.unmarked() : files, request, job),
    async importTree(request, job = {}) {
      context.requireWriter();
      return importTree(files, surroundings(), request, job);
    },
    async backup(request, job = {}) {
      // A store that is away may be dead. With too few to write to, the copies would only fill the journal.
      const damaged = context.poolTakesWrites ? await unreadableFiles(context) : undefined;
      const backup = new Backup(files, snapshots, surroundings(damaged), request, job);
      const run = (): Promise<BackupReport> => backup.run(() => volume.sync(job).then(noteSync));
      if (request.dryRun) return run();
      context.requireWriter();
      if (isBackingUp)
        throw new ScarfsError('busy', 'Another backup to this volume is running. Try again when it has finished.');
      isBackingUp = true;
      return run().finally(() => (isBackingUp = false));
    },
    browser,
    sharing: new Sharing(
      context,
      { replica, scatter, shares, refresh, sync: (job) => volume.sync(job, false) },
      files,
      snapshots,
    ),
    close(job) {
      closing ??= Promise.resolve(pruning)
        .then(() => volume.close(job))
        .then(noteSync)
        .finally(unlock);
      return closing;
    },
  };
}

export function filesOf(volume: Volume): Files {
  return volume.parts.files;
}

import { localPath } from '../../stores/address.js';
import { ScarfsError } from '../errors.js';
import { type Created, createVolume } from '../volume/create.js';
import { reportStatus, reportStore } from '../volume/health.js';
import { unlockKeyFile } from '../volume/key-file.js';
import { addStore, findStore, removeStore, setCoding, setStore } from '../volume/membership.js';
import { openVolume, recoverVolume } from '../volume/open.js';
import type { CreateOptions, NewStore, OpenOptions } from '../volume/options.js';
import { renewIdentity } from '../volume/renewal.js';
import type { SyncReport } from '../volume/reports.js';
import type { Volume } from '../volume/volume.js';
import { realWorld } from '../world.js';
import type { Drive } from './drive-api.js';
import { Files } from './files.js';
import { Snapshots } from './snapshots.js';
import { exportTree, importTree } from './transfer/copying.js';
import { Sharing } from './transfer/sharing.js';
import { plantRoot } from './tree.js';
import { locate, pathsIn, rekey, scrub } from './whereabouts.js';

const NAMED_FILES = 10;

export const recoverDrive = recoverVolume;

export function createDrive(options: CreateOptions): Promise<Created> {
  return createVolume(options, (keyList) => plantRoot(keyList, (options.world ?? realWorld).nowMs()));
}

export async function openDrive(options: OpenOptions): Promise<Drive> {
  const { volume, unlock } = await openVolume(options);
  try {
    return driveOver(new Files(volume), unlock);
  } catch (error) {
    await volume.abandon().finally(unlock);
    throw error;
  }
}

function requireReadable({ context: { pool, coding } }: Volume): void {
  const answering = [...pool.holders.values()].filter(({ readable }) => readable).length;
  if (answering >= coding.k) return;
  throw new ScarfsError(
    'offline',
    `This volume needs ${coding.k} stores, and only ${answering} of ${pool.holders.size} answer (${pool.describeTrouble()}). ` +
      'Bring them back or, if one has moved, give its new address with `scarfs store set`.',
  );
}

/** Deletions count only with a cut, and a cut needs every stripe that was written before it. */
async function namingWhatWaits(files: Files, report: SyncReport): Promise<SyncReport> {
  const { backlog } = files.volume;
  if (report.outcome !== 'waiting' || backlog.obstacle?.kind !== 'full') return report;
  const { atRisk: paths } = await pathsIn(files, new Map(backlog.ids().map((id) => [id, 0])));
  if (paths.length === 0) return report;
  const more = paths.length > NAMED_FILES ? ` and ${paths.length - NAMED_FILES} more` : '';
  const advice = 'If deleting others does not help, move the files that wait out of the drive';
  return { ...report, problem: `${report.problem} ${advice}: ${paths.slice(0, NAMED_FILES).join(', ')}${more}.` };
}

export function driveOver(files: Files, unlock: () => void): Drive {
  const { volume } = files;
  const { keyList, pool, log } = volume.context;
  const snapshots = new Snapshots(files);
  const writer = async (): Promise<Volume> => {
    await volume.refresh();
    volume.requireWriter();
    return volume;
  };
  // A crash may have come between deleting a snapshot and removing its rows.
  const pruning = volume.followsCrash ? snapshots.prune().catch((error: Error) => log(error.message)) : null;
  let closing: Promise<SyncReport> | undefined;
  return {
    fileSystem: files.fileSystem,
    localPaths: () => [...pool.stores.values()].flatMap(({ entry }) => localPath(entry.address) ?? []),
    requireReadable: () => requireReadable(volume),
    status: async () => ({
      ...(await reportStatus(volume)),
      files: keyList.counters.files,
      snapshots: snapshots.list().length,
    }),
    sync: async (job) => namingWhatWaits(files, await volume.sync(job)),
    locate: async (path) => ({ stripes: await locate(files, path) }),
    rekey: (request, job = {}) => rekey(files, request, job),
    scrub: (request, job = {}) => scrub(files, request, job),
    async changePassphrase(passphrase) {
      await writer();
      await volume.reshaping.run(() => renewIdentity(volume, passphrase));
    },
    acceptsSecret: (passphrase) =>
      unlockKeyFile(volume.home.readKeyFile(), { passphrase }).then(
        () => true,
        () => false,
      ),
    listStores: async () => (await reportStatus(volume)).stores,
    async addStore(newStore) {
      const { store, warnings } = await addStore(await writer(), newStore);
      return { store: reportStore(volume, store, 0), warnings };
    },
    removeStore: async (name, job = {}) => removeStore(await writer(), findStore(volume, name), job),
    async setStore(name, changes) {
      const store = findStore(await writer(), name);
      const given = Object.entries(changes).filter(([, value]) => value !== undefined);
      const merged = Object.entries({ ...store.entry, ...Object.fromEntries(given) }).filter(
        ([, value]) => value !== null,
      );
      await setStore(volume, store, { address: store.entry.address, ...Object.fromEntries(merged) } satisfies NewStore);
      return (await reportStatus(volume)).stores.find(({ id }) => id === store.id) ?? reportStore(volume, store, 0);
    },
    setCoding: async (coding, job = {}) => setCoding(await writer(), coding, job),
    listSnapshots: () => snapshots.list(),
    createSnapshot: (name, createdMs) => snapshots.create(name, createdMs),
    deleteSnapshots: (names) => snapshots.delete(names),
    restoreSnapshot: (name) => snapshots.restore(name),
    exportTree: (request, job = {}) => exportTree(files, request, job),
    importTree: (request, job = {}) => importTree(files, request, job),
    sharing: new Sharing(files, snapshots),
    close(job) {
      closing ??= Promise.resolve(pruning)
        .then(() => volume.close(job))
        .finally(unlock);
      return closing;
    },
  };
}

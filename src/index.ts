/** The library. Options are passed on one by one, so that no internal setting becomes part of it by accident. */
import { resolve } from 'node:path';
import type { StoreSpec } from '../stores/store.js';
import { ScarfsError } from './errors.js';
import { OpenVolume } from './library/open-volume.js';
import type {
  Created,
  CreateOptions,
  HomeOptions,
  OpenOptions,
  RecoverOptions,
  Secret,
  Volume,
} from './library/volume-api.js';
import { createDrive, driveOver, filesOf, recoverDrive } from './volume/drive.js';
import { openVolume as openHome } from './volume/open.js';

export { FsError } from '../mount/filesystem.js';
export type { GetResult, Listing, Space, Store, StoreFault, StoreSpec, Swarm, Token } from '../stores/store.js';
export { objectName, StoreError } from '../stores/store.js';
export { type ErrorKind, ScarfsError } from './errors.js';
export type * from './library/volume-api.js';

function requireText(value: unknown, what: string): string {
  if (typeof value === 'string' && value !== '') return value;
  throw new ScarfsError('usage', `Give ${what}, as a string that is not empty.`);
}

function homeOptions({ home, openStore, log }: HomeOptions): HomeOptions {
  return { home: resolve(requireText(home, 'a home')), openStore, log };
}

function secretOf(options: Secret): Secret {
  const { passphrase, recoveryKey } = options as { passphrase?: string; recoveryKey?: string };
  if (recoveryKey !== undefined) return { recoveryKey: requireText(recoveryKey, 'a recovery key') };
  return { passphrase: requireText(passphrase, 'a passphrase or a recovery key') };
}

function specsOf(stores: readonly (string | StoreSpec)[]): StoreSpec[] {
  if (!Array.isArray(stores)) throw new ScarfsError('usage', 'Give the stores, as an array of addresses.');
  return stores.map((store: string | StoreSpec) => (typeof store === 'string' ? { address: store } : store));
}

/** Makes a volume, and leaves it closed. */
export async function createVolume(options: CreateOptions): Promise<Created> {
  const { k, n, unitSizeBytes, kdfCost } = options;
  const [passphrase, stores] = [requireText(options.passphrase, 'a passphrase'), specsOf(options.stores)];
  return createDrive({ ...homeOptions(options), passphrase, stores, k, n, unitSizeBytes, kdfCost });
}

/** Locks the home, and keeps the process alive, until `close`. */
export async function openVolume(options: OpenOptions): Promise<Volume> {
  const { access = 'write' } = options;
  if (!['write', 'take-over', 'read'].includes(access))
    throw new ScarfsError('usage', 'The access must be write, take-over or read.');
  const { volume, unlock } = await openHome({ ...homeOptions(options), secret: secretOf(options), access });
  try {
    return new OpenVolume(filesOf(volume), driveOver(volume, unlock));
  } catch (error) {
    await volume.abandon().finally(unlock);
    throw error;
  }
}

/** Makes a new home from k stores, and leaves it closed. Writes nothing to the stores. */
export async function recoverVolume(options: RecoverOptions): Promise<{ missingStores: string[]; warnings: string[] }> {
  const request = { ...homeOptions(options), secret: secretOf(options), stores: specsOf(options.stores) };
  const { missingStores, warnings } = await recoverDrive(request);
  return { missingStores, warnings };
}

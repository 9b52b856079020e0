import { scarNameSalt, scarOwnerSalt } from '../codec/keys.js';
import { type KdfCost, stretch } from '../codec/passphrase.js';
import { ScarfsError } from '../errors.js';
import type { Job } from '../job.js';
import { Holders, type NamedStore } from './holders.js';

/** Part of the format: there is no label to keep another in. */
const KDF_COST: KdfCost = { memoryKiB: 65_536, passes: 3 };
const TIMEOUT_MS = 120_000;

export interface Request extends Job {
  name: string;
  passphrase: string;
  /** In any order. The caller closes them. */
  stores: readonly NamedStore[];
  /** What was put at one cost is found only at that cost. */
  kdfCost?: KdfCost;
  /** How long a store may take over one call, unless it has limits of its own. */
  timeoutMs?: number;
  warn?: (message: string) => void;
}

export function holdersFor({ name, stores, timeoutMs = TIMEOUT_MS }: Request): Holders {
  if (name === '') throw new ScarfsError('usage', 'The name is empty. Give one that is not.');
  if (stores.length === 0) throw new ScarfsError('usage', 'No store was given. Name some with --store.');
  return new Holders(stores, timeoutMs);
}

/**
 * Gives the name's key, and binds the tables. Their owner key leaves the name out, so that all that is
 * put under one passphrase is kept apart.
 */
export async function unlock({ name, passphrase, stores, kdfCost = KDF_COST }: Request): Promise<Buffer> {
  if (stores.some(({ store }) => store.bind)) {
    const ownerKey = await stretch(passphrase, scarOwnerSalt(), kdfCost);
    for (const { store } of stores) store.bind?.(ownerKey);
  }
  return stretch(passphrase, scarNameSalt(Buffer.from(name.normalize('NFC'))), kdfCost);
}

export function notFound(holders: Holders): ScarfsError {
  const advice = holders.failures.length > 0 ? 'Not every store could be asked.' : 'Check both, and the stores.';
  const message = `Nothing was found under this name and passphrase. ${advice}`;
  return new ScarfsError(holders.failures.length > 0 ? 'offline' : 'failed', message + holders.excuses);
}

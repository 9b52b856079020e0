import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { displayAddress, kindOf, localPath } from '../../../stores/address.js';
import { LABEL_FILE } from '../../../stores/directory/disk.js';
import { parseBucketAddress } from '../../../stores/s3/bucket-address.js';
import { ScarfsError } from '../../errors.js';
import type { StoreReport } from '../../reports.js';
import { isInside, resolveLinksInTime } from '../input/local-paths.js';
import { warn } from '../output/terminal.js';

/** A path that lies inside another store's if the store does. Null for a kind that has no inside. */
async function placeOf(address: string): Promise<string | null> {
  const path = localPath(address);
  if (path !== null) return resolveLinksInTime(path);
  if (kindOf(address) !== 's3') return null;
  const { endpoint, bucket, prefix } = parseBucketAddress(address);
  return `${endpoint.host}/${bucket}/${prefix}`;
}

function enclosingStore(path: string): string | null {
  const parent = dirname(path);
  if (parent === path) return null;
  return existsSync(join(parent, LABEL_FILE)) ? parent : enclosingStore(parent);
}

/**
 * A store inside another is lost with it, though it counts as a place of its own. The addresses are
 * absolute. Those that are `present` in the pool may lie inside each other already.
 */
export async function refuseNesting(added: readonly string[], present: readonly string[] = []): Promise<void> {
  const stores = await Promise.all(
    [...added, ...present].map(async (address) => ({ address, place: await placeOf(address) })),
  );
  for (const inner of stores) {
    for (const outer of stores) {
      if (!added.includes(inner.address) && !added.includes(outer.address)) continue;
      if (!inner.place || !outer.place || inner.place === outer.place || !isInside(inner.place, outer.place)) continue;
      throw new ScarfsError(
        'usage',
        `The store ${displayAddress(inner.address)} is inside the store ${displayAddress(outer.address)}, and ` +
          'would be lost with it. Give each store a place of its own.',
      );
    }
  }
  for (const { address, place } of stores.slice(0, added.length)) {
    const outer = place?.startsWith('/') ? enclosingStore(place) : null;
    if (outer !== null) warn(`${address} is inside ${outer}, which is a store too. Whoever removes that removes both.`);
  }
}

export async function refuseNestingInPool(address: string, pool: readonly StoreReport[]): Promise<void> {
  // A dead store's replacement joins before that can leave. A bucket's report does not say on which server it is.
  const local = pool.filter((store) => store.state !== 'offline' && localPath(store.address) !== null);
  await refuseNesting(
    [address],
    local.map((store) => store.address),
  );
}

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { displayAddress, kindOf, localPath } from '../../../stores/address.js';
import { LABEL_FILE } from '../../../stores/directory/disk.js';
import { isRcloneAddress, parseRcloneAddress } from '../../../stores/rclone/rclone-address.js';
import { type BucketAddress, parseBucketAddress } from '../../../stores/s3/bucket-address.js';
import { ScarfsError } from '../../errors.js';
import type { StoreReport } from '../../reports.js';
import { isInside, resolveLinksInTime } from '../input/local-paths.js';
import { warn } from '../output/terminal.js';

/** A path that lies inside another store's if the store does. Null for a kind that has no inside. */
async function placeOf(address: string): Promise<string | null> {
  const path = localPath(address);
  if (path !== null) return resolveLinksInTime(path);
  if (kindOf(address) === 'rclone') {
    const { remote, path: folder } = parseRcloneAddress(address);
    return `rclone:${remote}:${folder.startsWith('/') ? '' : '~/'}${folder}`.replace(/\/$/, '');
  }
  if (kindOf(address) !== 's3') return null;
  const { endpoint, bucket, prefix } = parseBucketAddress(address);
  return `${endpoint.host}/${bucket}/${prefix}`;
}

function enclosingStore(path: string): string | null {
  const parent = dirname(path);
  if (parent === path) return null;
  return existsSync(join(parent, LABEL_FILE)) ? parent : enclosingStore(parent);
}

/** One sentence for each store that lies inside another. Those that are `present` may do so among themselves. */
async function findNesting(added: readonly string[], present: readonly string[]): Promise<string[]> {
  const stores = await Promise.all(
    [...added, ...present].map(async (address) => ({ address, place: await placeOf(address) })),
  );
  const found: string[] = [];
  for (const inner of stores) {
    for (const outer of stores) {
      if (!added.includes(inner.address) && !added.includes(outer.address)) continue;
      if (!inner.place || !outer.place || inner.place === outer.place || !isInside(inner.place, outer.place)) continue;
      found.push(
        `The store ${displayAddress(inner.address)} is inside the store ${displayAddress(outer.address)}, and ` +
          'would be lost with it. Give each store a place of its own.',
      );
    }
  }
  return found;
}

/** A store inside another is lost with it, though it counts as a place of its own. The addresses are absolute. */
export async function refuseNesting(added: readonly string[], present: readonly string[] = []): Promise<void> {
  const [problem] = await findNesting(added, present);
  if (problem !== undefined) throw new ScarfsError('usage', problem);
  for (const address of added) {
    const place = await placeOf(address);
    const outer = place?.startsWith('/') ? enclosingStore(place) : null;
    if (outer !== null) warn(`${address} is inside ${outer}, which is a store too. Whoever removes that removes both.`);
  }
}

/** For stores that may hold data already, which a refusal would put out of reach. */
export async function warnOfNesting(added: readonly string[], present: readonly string[] = []): Promise<void> {
  for (const problem of await findNesting(added, present)) warn(problem);
}

/** The stores of the pool whose bucket has the same name, and whose prefix lies above or below that of `address`. */
export function nestedBuckets(address: string, pool: readonly Pick<StoreReport, 'address'>[]): string[] {
  if (kindOf(address) !== 's3') return [];
  const { bucket, prefix } = parseBucketAddress(address);
  const isNested = (other: BucketAddress): boolean =>
    other.bucket === bucket &&
    other.prefix !== prefix &&
    (other.prefix.startsWith(prefix) || prefix.startsWith(other.prefix));
  return pool
    .map((store) => store.address)
    .filter((other) => kindOf(other) === 's3' && isNested(parseBucketAddress(other)));
}

/** A bucket's report does not say on which server it is, so this cannot be a refusal. */
function warnOfNestedBuckets(address: string, pool: readonly StoreReport[]): void {
  for (const other of nestedBuckets(address, pool)) {
    warn(
      `If ${displayAddress(address)} and ${other} are on one server, one is inside the other and would be lost ` +
        'with it. Give each store a place of its own.',
    );
  }
}

/** A dead store's replacement joins before that can leave. */
function livePlaces(pool: readonly StoreReport[]): string[] {
  return pool
    .filter(
      (store) => store.state !== 'offline' && (localPath(store.address) !== null || isRcloneAddress(store.address)),
    )
    .map(({ address }) => address);
}

export async function refuseNestingInPool(address: string, pool: readonly StoreReport[]): Promise<void> {
  await refuseNesting([address], livePlaces(pool));
  warnOfNestedBuckets(address, pool);
}

/** The store `id` is at `address` already. */
export async function warnOfNestingAfterMove(id: string, address: string, pool: readonly StoreReport[]): Promise<void> {
  const others = pool.filter((store) => store.id !== id);
  await warnOfNesting([address], livePlaces(others));
  warnOfNestedBuckets(address, others);
}

import { localPath } from '../../../stores/address.js';
import type { StoreReport } from '../../reports.js';
import { diskOf } from './disks.js';

type Placed = Pick<StoreReport, 'address'> & Partial<Pick<StoreReport, 'domain' | 'state'>>;

interface Pool {
  k: number;
  n: number;
  stores: readonly Placed[];
}

/** The addresses on each disk that holds several failure domains, and more of them than may be lost. */
export async function findSharedDisks({ k, n, stores }: Pool): Promise<string[][]> {
  const disks = await Promise.all(
    stores.map(({ address, state }) => {
      // The folder of an offline store may be an empty mount point, which lies on another disk.
      const path = state === 'offline' ? null : localPath(address);
      return path === null ? null : diskOf(path);
    }),
  );
  return [...new Set(disks)]
    .map((disk) => stores.filter((_, index) => disk !== null && disks[index] === disk))
    .filter((group) => new Set(group.map((store) => store.domain ?? store)).size > Math.max(1, n - k))
    .map((group) => group.map(({ address }) => address).sort());
}

/** Sentences, each with a space before it, so that they can follow a verdict. Empty if no disk is shared. */
export function describeSharedDisks(shared: readonly string[][], storeCount: number): string {
  const describe = (addresses: readonly string[]): string =>
    addresses.length === storeCount
      ? ` All ${storeCount} stores share a disk, and the volume would be lost with it.`
      : ` ${addresses.length} of ${storeCount} stores share a disk, and data would be lost with it: ${addresses.join(', ')}.`;
  return shared.map(describe).join('');
}

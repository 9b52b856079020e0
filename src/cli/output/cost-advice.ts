/** What the user is told, unasked, of what stores will cost. */
import { localPath } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { DEFAULT_UNIT_BYTES } from '../../pool/coding.js';
import { formatSize } from './figures.js';

const ADVISED_UNIT_BYTES = 1024 * 1024;

export function describeBudget(addresses: readonly string[], bytesPerDay: number): string {
  const [store, whose] =
    addresses.length === 1 ? [`'${addresses[0]}'`, addresses[0]] : ['STORE', 'each bucket or remote'];
  return (
    `Files move after they are read, and a provider may bill that. The budget for it on ${whose} is ` +
    `${formatSize(bytesPerDay)} a day. Change it with "scarfs store set ${store} --budget SIZE", or --budget none.`
  );
}

/** Null if there is none to give. */
export function adviseUnitSize(stores: readonly StoreSpec[], chosenBytes: number | undefined): string | null {
  if (chosenBytes !== undefined || stores.some(({ address }) => localPath(address) !== null)) return null;
  return (
    `All the stores are remote, where each request takes time and may be billed. With --unit-size 1M, large files take ` +
    `${ADVISED_UNIT_BYTES / DEFAULT_UNIT_BYTES} times fewer requests, though a small read or sync moves more bytes. ` +
    'The unit size cannot be changed later. "scarfs plan --size" compares the costs.'
  );
}

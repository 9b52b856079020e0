import { Option } from 'commander';
import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import type { NamedStore } from '../../scar/holders.js';
import type { Request } from '../../scar/request.js';
import { withJob } from '../output/progress.js';
import { warn } from '../output/terminal.js';
import { warnOfNesting } from '../places/nesting.js';
import { STORE_HELP } from './store-arguments.js';

export function storesOption(): Option {
  return new Option('--store <store...>', `${STORE_HELP}; several, or the option repeated`).makeOptionMandatory();
}

/** Opens the stores for one put, get or delete, and closes them afterwards. */
export async function withScarRequest<Result>(
  name: string,
  passphrase: string,
  specs: readonly StoreSpec[],
  work: (request: Request) => Promise<Result>,
): Promise<Result> {
  await warnOfNesting(specs.map(({ address }) => address));
  const { openStore } = await import('../../../stores/open.js');
  const stores: NamedStore[] = [];
  try {
    for (const spec of specs) stores.push({ name: displayAddress(spec.address), store: await openStore(spec) });
    return await withJob((job) => work({ ...job, name, passphrase, stores, warn }));
  } finally {
    await Promise.allSettled(stores.map(({ store }) => store.close()));
  }
}

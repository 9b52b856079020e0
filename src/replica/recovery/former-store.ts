import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { fromHex } from '../../codec/keys.js';
import { ScarfsError } from '../../errors.js';
import { contacting } from '../../pool/enrol.js';
import type { Environment } from '../../pool/environment.js';
import type { Context } from '../../stripes/context.js';
import type { Cut } from '../head.js';
import { kinshipOf } from '../lineage.js';
import { discover, type Party } from './discovery.js';
import { findHeads } from './pin-search.js';

/** For a store that has this volume's label and is no longer in its pool. A new label would hide its heads for good. */
export async function requireNoFork(
  { keyList, world }: Context,
  ownCut: Cut,
  store: StoreSpec,
  environment: Environment,
): Promise<void> {
  const { masterKey, oldFences = {} } = keyList.settings.require('identity');
  const hasFork = async (party: Party): Promise<boolean> => {
    const heads = [...(await findHeads(party, fromHex(masterKey), false)).values()].flat();
    if (heads.length > 0)
      return heads.some(({ cut }) => cut.number > 0 && kinshipOf(keyList, ownCut, cut) === 'stranger');
    // Under an earlier master key, only the fence of a take-over can be found.
    const unit = Buffer.allocUnsafeSlow(party.unitSizeBytes);
    for (const holder of await party.keepers())
      for (const token of Object.values(oldFences).flat())
        if ((await contacting(store.address, world, holder.get(fromHex(token), unit))) === 'found') return true;
    return false;
  };
  if (!(await discover([store], environment, world, async ({ parties: [party] }) => party && hasFork(party)))) return;
  throw new ScarfsError(
    'failed',
    `${displayAddress(store.address)} holds changes that this home lacks, and another home may still use it. ` +
      'Copy them out with `scarfs recover --home NEW-HOME` and `scarfs export`. To give them up, empty the store and add it then.',
  );
}

import { displayAddress } from '../../../stores/address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { fromHex } from '../../codec/keys.js';
import { ScarfsError } from '../../errors.js';
import { contacting } from '../../pool/enrol.js';
import type { Environment } from '../../pool/environment.js';
import { listingInTime } from '../../pool/time-limit.js';
import type { Context } from '../../stripes/context.js';
import type { Cut } from '../head.js';
import { anchorTrail } from '../identity.js';
import { kinshipOf } from '../lineage.js';
import { discover, type Party } from './discovery.js';
import { findHeads, recordsOn } from './pin-search.js';

const WAY_OUT =
  ', and another home may still use it. ' +
  'Copy them out with `scarfs recover --accept-older --home NEW-HOME`, the passphrase of that time and `scarfs export`. ' +
  'To give them up, empty the store and add it then.';
const FORK = `holds changes that this home lacks${WAY_OUT}`;
const UNREADABLE = `holds a state that this home cannot read. It may have changes that this home lacks${WAY_OUT}`;
const DETACHED =
  'was detached when it was removed, and may belong to another copy of this volume. ' +
  'If no other home uses it, empty the store and add it then.';

/** Whether the store has more than a label, which is all that a `store add` that was cut short leaves. */
async function holdsAnything({ keyList, world }: Context, party: Party): Promise<boolean> {
  for (const store of party.stores) {
    for await (const names of listingInTime(world, await store.store())?.names() ?? [])
      if (names.length > 0) return true;
  }
  const { passphrase, recovery } = keyList.settings.require('identity');
  for (const recipient of [passphrase, recovery])
    if ((await recordsOn(party, anchorTrail(recipient))).length > 0) return true;
  return false;
}

/** For a store that has this volume's label and is no longer in its pool. A new label would hide its heads for good. */
export async function requireNoFork(
  context: Context,
  ownCut: Cut,
  store: StoreSpec,
  environment: Environment,
): Promise<void> {
  const { keyList, world } = context;
  const { masterKey, oldFences = {} } = keyList.settings.require('identity');
  const removedDetached = keyList.settings.get('removedDetached') ?? [];
  const examine = async (party: Party): Promise<string | false> => {
    const heads = [...(await findHeads(party, fromHex(masterKey), false)).values()].flat();
    if (heads.some(({ cut }) => cut.number > 0 && kinshipOf(keyList, ownCut, cut) === 'stranger')) return FORK;
    if (heads.length > 0) return removedDetached.includes(party.label.storeId.toString('hex')) && DETACHED;
    // Under an earlier master key, only the fence of a take-over can be found.
    const unit = Buffer.allocUnsafeSlow(party.unitSizeBytes);
    for (const holder of await party.keepers())
      for (const token of Object.values(oldFences).flat())
        if ((await contacting(store.address, world, holder.get(fromHex(token), unit))) === 'found') return FORK;
    return (await holdsAnything(context, party)) && UNREADABLE;
  };
  const finding = await discover([store], environment, world, async ({ parties: [party] }) => party && examine(party));
  if (finding) throw new ScarfsError('failed', `${displayAddress(store.address)} ${finding}`);
}

import type { Store, Token } from '../../stores/store.js';
import { fromHex, unitKey } from '../codec/keys.js';
import { codec } from '../codec/select.js';
import type { Holder } from '../pool/holder.js';
import { ignoreStoreError } from '../pool/holder.js';
import type { Context } from '../stripes/context.js';
import { tokensOf } from '../stripes/context.js';
import { headTrail } from './head.js';
import { anchorTrail } from './identity.js';
import type { Pin } from './trail.js';
import { getPin } from './trail.js';

const STRIPES_TRIED = 8;
const STRIPES_SEARCHED = 1000;

/** Whether a backend has a pin or a unit of this holder. Nobody else could have made one. */
export async function provesOurs(context: Context, backend: Store, holder: Holder): Promise<boolean> {
  const { keyList, coding } = context;
  const { identity } = keyList.state.require('cut');
  const unit = Buffer.allocUnsafeSlow(coding.unitSizeBytes);
  const site = {
    id: holder.id,
    identity: holder.identity,
    get: (token: Token, into: Buffer) => backend.get(token, into),
  };
  const [generation = keyList.state.require('confirmed').generation] = keyList.state.get('pinned')?.[holder.id] ?? [];
  const anchors = [identity.passphrase, identity.recovery].map(
    (one): Pin => ({ trail: anchorTrail(one), level: 0, number: identity.edition }),
  );
  const pins: Pin[] = [
    ...anchors,
    { ...(anchors[0] as Pin), twin: 'numbered' },
    { trail: headTrail(fromHex(identity.masterKey)), level: 0, number: generation },
  ];
  try {
    for (const pin of pins) if ((await getPin(site, pin, unit))?.record) return true;
    let [searched, tried] = [0, 0];
    for (const stripe of keyList.stripes.placed()) {
      const link = stripe.holders.indexOf(holder.id);
      if (++searched > STRIPES_SEARCHED || (link >= 0 && ++tried > STRIPES_TRIED)) break;
      if (link < 0 || (await backend.get(tokensOf(stripe)[link] as Token, unit)) !== 'found') continue;
      if (await codec.open(unit, unitKey(stripe.locationKey, stripe.iv as Buffer, context.geometryOf(stripe), link)))
        return true;
    }
  } catch (error) {
    ignoreStoreError(error);
  }
  return false;
}

/** What somebody can do who has keys of a volume and sees or holds its stores. */
import { createHash } from 'node:crypto';
import { maskWithLocationKey, tokenChain, unitKey } from '../../dist/src/codec/keys.js';
import { codec } from '../../dist/src/codec/select.js';
import { objectName } from '../../dist/stores/store.js';
import { UNIT_BYTES } from './virtual-process.js';

export const partsOf = ({ running }) => running.volume.parts;
export const keyListOf = (volume) => partsOf(volume).context.keyList;

/** The payloads of a stripe's data units that these stores have and that its keys open, joined. */
export async function openStripe(stores, { locationKey, iv, k, n }) {
  const payloads = [];
  for (const [link, token] of tokenChain(maskWithLocationKey(locationKey, iv), k).entries()) {
    const stored = stores.map(({ objects }) => objects.get(objectName(token))).find(Boolean);
    const unit = Buffer.from(stored ?? []);
    if (await codec.open(unit, unitKey(locationKey, iv, { k, n }, link)))
      payloads.push(unit.subarray(0, UNIT_BYTES - 16));
  }
  return Buffer.concat(payloads);
}

/** Every byte that the present key-list leads to in the stores, the replica's included. */
export async function allPlaintext(volume) {
  const stripes = [...keyListOf(volume).stripes.placed()];
  const plain = await Promise.all(stripes.map((stripe) => openStripe(volume.stores, stripe)));
  return Buffer.concat([...plain, partsOf(volume).publisher.cut.tail]);
}

let homes = 0;

export async function recoverWith(volume, secret, stores = volume.stores, options = {}) {
  const running = volume.spawn(`heir-${++homes}`);
  const report = await running.recover(secret, stores, options);
  return { running: await running.open(secret, { access: 'read' }), warnings: report.warnings.join(' ') };
}

export function relabel(store, change) {
  store.label = Buffer.from(store.label);
  change(store.label);
  createHash('sha256')
    .update(store.label.subarray(0, -4))
    .digest()
    .copy(store.label, store.label.length - 4);
}

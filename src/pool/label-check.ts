import type { Store } from '../../stores/store.js';
import { fromHex } from '../codec/keys.js';
import { decodeLabel, encodeLabel, LATEST_FORMAT } from '../codec/label.js';
import type { ScarfsError } from '../errors.js';
import { isKind } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import type { Holder } from './holder.js';
import { requireId } from './pool-store.js';

const KNOWN_FORMATS = Array.from({ length: LATEST_FORMAT }, (_, index) => index + 1);

/** Whether a backend holds an object that only this store of this volume could have. */
export type Proof = (backend: Store, holder: Holder) => Promise<boolean>;

/** The label that a store of this volume must have. */
export function labelOf({ settings, format }: KeyList, storeId: string): Buffer {
  const { salt, memoryKiB, passes } = settings.require('constants');
  const { unitSizeBytes } = settings.require('coding');
  return encodeLabel({
    format,
    storeId: fromHex(storeId),
    salt: fromHex(salt),
    cost: { memoryKiB, passes },
    unitSizeBytes,
  });
}

/**
 * Throws unless the backend is this store, and returns its label if that is sound. A label that is damaged, gone
 * or of a later format leaves it to the contents to tell our disk from an empty mount point. So does that of another
 * store, if the contents show that it was only copied here.
 */
export async function checkLabel(
  backend: Store,
  label: Buffer,
  contents: { areOurs(): Promise<boolean>; belie(storeId: string): Promise<boolean> },
  onLaterFormat: (claim: ScarfsError) => void,
): Promise<Buffer | null> {
  const found = await backend.readLabel();
  if (found?.equals(label)) return found;
  // Either the store or this home is from before an upgrade.
  if (found && KNOWN_FORMATS.some((format) => found.equals(encodeLabel({ ...decodeLabel(label), format }))))
    return found;
  try {
    requireId(found, decodeLabel(label).storeId.toString('hex'));
  } catch (error) {
    if (isKind(error, 'newer-format')) onLaterFormat(error);
    const claimed = found && !isKind(error, 'damaged', 'newer-format') ? decodeLabel(found).storeId : null;
    if (!(await contents.areOurs()) || (claimed && !(await contents.belie(claimed.toString('hex'))))) throw error;
  }
  return null;
}

export function isFromBeforeUpgrade(label: Buffer, { format }: KeyList): boolean {
  return (decodeLabel(label).format ?? 1) < format;
}

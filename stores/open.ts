import { kindOf } from './address.js';
import { type Store, StoreError, type StoreSpec } from './store.js';

/** Loads only the kind that the address names, and puts its wrappers around it. Contacts nothing. */
export async function openStore(spec: StoreSpec): Promise<Store> {
  const kind = kindOf(spec.address);
  switch (kind) {
    default:
      throw new StoreError('refused', `This build has no ${kind} store.`);
  }
}

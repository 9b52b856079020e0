/** What a recovery tells the user. */

import { displayAddress } from '../../../stores/address.js';
import { payloadBytes } from '../../codec/codec.js';
import { type ExtentRow, LOST, storedBytes } from '../../keylist/extent.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { Stripe } from '../../keylist/stripes.js';
import type { Head } from '../head.js';
import { cutNameOf } from '../head.js';
import { kinshipOf } from '../lineage.js';
import type { Discovery, Party } from './discovery.js';
import type { Shortfall } from './salvage.js';

export interface Recovered {
  readonly files: number;
  /** When this state was synced or, if an earlier scarfs wrote it, last changed. */
  readonly timeMs: number;
  /** Not given, or of no use. A newer state may be on them. */
  readonly missingStores: string[];
  /** Nothing is written to these until the user attaches them. */
  readonly detachedStores: string[];
  /** How many files have bytes that the stores which were given cannot give. */
  readonly incompleteFiles: number;
  readonly warnings: string[];
}

export function reportRecovery(
  keyList: KeyList,
  party: Party,
  head: Head,
  all: readonly Head[],
  { elsewhere, missing }: Shortfall,
  acceptOlder: boolean,
): Recovered {
  const { stores, extents, inodes, counters } = keyList;
  const size = payloadBytes(party.unitSizeBytes);
  // Bytes whose own data units are there can be read without the rest.
  const unreadableIn = ({ id, holders }: Stripe): ExtentRow[] =>
    extents.inStripe(id).filter((extent) => {
      const own = holders.slice(Math.floor(extent.at / size), Math.ceil((extent.at + storedBytes(extent)) / size));
      return own.length === 0 || own.some((holder) => holder <= 0);
    });
  const behind = missing.flatMap(unreadableIn);
  const others = [...elsewhere, ...keyList.stripes.waiting()].flatMap(unreadableIn);
  const incompleteFiles = new Set([...extents.inStripe(LOST), ...behind, ...others].map(({ ino }) => ino)).size;
  const { cut } = head;
  const warnings = [
    ...party.stores.filter(({ id }) => !stores.get(id)).map(({ name }) => `${name} is no longer part of this volume.`),
  ];
  if (all.some((other) => kinshipOf(keyList, cut, other.cut) === 'stranger')) {
    warnings.push(
      all[0] && cutNameOf(all[0]) !== cutNameOf(head)
        ? 'The newest state could not be read. This is an older one. The newest may be on stores that were not given.'
        : 'Some of these stores hold changes that this state lacks. They are kept. `scarfs status` shows such a store as a fork or as detached, unless it was removed.',
    );
  }
  if (incompleteFiles > 0) {
    const way = acceptOlder
      ? ' No state that was found is whole. If the passphrase has changed, try the one before.'
      : ' Some stores were put back to an older state, which `recover --accept-older` gives.';
    const older = behind.length > 0 ? way : '';
    warnings.push(
      `${incompleteFiles} of the files cannot be read from these stores alone. \`scarfs scrub\` names them.${older}`,
    );
  }
  const addressesOf = (isChosen: (id: string) => unknown): string[] =>
    stores
      .names()
      .filter(isChosen)
      .map((id) => displayAddress(stores.require(id).address));
  return {
    files: counters.files,
    timeMs: cut.timeMs ?? 1000 * inodes.versions.table.largest('ctimeS'),
    missingStores: addressesOf((id) => !party.stores.some((store) => store.id === id)),
    detachedStores: addressesOf((id) => stores.require(id).detached),
    incompleteFiles,
    warnings,
  };
}

export function labelWarnings({ stores }: Party, { unlabelled }: Discovery): string[] {
  const later = unlabelled.flatMap(({ spec, isLater }) => (isLater ? spec.address : []));
  return stores
    .filter(({ hasBadLabel, entry }) => hasBadLabel && !later.includes(entry.address))
    .map(({ name }) => `${name} has a damaged label. \`scarfs scrub --repair\` writes it anew.`);
}

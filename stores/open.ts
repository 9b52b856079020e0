import { kindOf, localPath } from './address.js';
import { realClock, withBandwidthLimit } from './limit.js';
import { type Store, StoreError, type StoreSpec } from './store.js';

/** A command reads the same head up to a dozen times, which at a low rate would take minutes. */
const FREE_REREADS = 16;

async function openKind(spec: StoreSpec): Promise<Store> {
  const kind = kindOf(spec.address);
  switch (kind) {
    case 'directory':
      return new (await import('./directory/directory-store.js')).DirectoryStore(spec.address);
    case 's3':
      return (await import('./s3/s3-store.js')).openS3Store(spec);
    case 'rclone':
      return new (await import('./rclone/rclone-store.js')).RcloneStore(spec.address);
    case 'peer':
      return (await import('./peer/peer-store.js')).openPeerStore(spec.address);
    case 'swarm':
      return (await import('./swarm/swarm-store.js')).openSwarmStore(spec.address);
    case 'table':
      return new (await import('./table/table-store.js')).TableStore(localPath(spec.address) ?? '');
    default:
      throw new StoreError('refused', `This build has no ${kind} store.`);
  }
}

/** Loads only the kind that the address names, and puts its wrappers around it. Contacts nothing. */
export async function openStore(spec: StoreSpec): Promise<Store> {
  const store = await openKind(spec);
  return spec.bandwidthBytesPerS ? withBandwidthLimit(store, spec.bandwidthBytesPerS, realClock, FREE_REREADS) : store;
}

import assert from 'node:assert/strict';
import { Role } from '../../dist/src/keylist/stripes.js';
import { tokenOf } from '../../dist/src/replica/trail.js';
import { tokensOf } from '../../dist/src/stripes/context.js';
import { objectName } from '../../dist/stores/store.js';

/** A file that was open without a name when a snapshot was made has no path, and stays until the snapshot goes. */
function holdsFrozenOrphan({ extents, epochs, inodes }, stripe) {
  return extents
    .inStripe(stripe.id)
    .some(({ ino, born, died }) =>
      epochs.snapshots.some(({ epoch }) => born <= epoch && epoch < died && inodes.get(ino, epoch)?.nlink === 0),
    );
}

/** By store address: the names that files, snapshots, the newest replica and its pins account for. */
async function neededNames({ drive, volume, stores }) {
  const { ballast, context, publisher } = volume.parts;
  const { pool, keyList } = context;
  const needed = new Map([...pool.stores.values()].map(({ name }) => [name, { units: new Set(), decoys: new Set() }]));
  for (const path of ['/', '/.snapshots']) {
    for (const stripe of (await drive.locate(path)).stripes) {
      for (const kind of ['units', 'decoys'])
        for (const { store, name } of stripe[kind]) needed.get(store)[kind].add(name);
    }
  }
  const add = (holder, kind, token) => holder && needed.get(holder.site.name)[kind].add(objectName(token));
  for (const stripe of keyList.stripes.placed()) {
    const isReplica = stripe.role === Role.replica && publisher.cut.segments.some(({ id }) => id === stripe.owner);
    const isNeeded = isReplica || holdsFrozenOrphan(keyList, stripe);
    const hasExtents = keyList.extents.liveBytes(stripe.id) > 0;
    for (const [link, token] of tokensOf(stripe).entries()) {
      const id = stripe.holders[link];
      // A decoy whose put failed is not put again, and may or may not be there.
      if (link >= stripe.n && (isNeeded || hasExtents)) add(pool.holders.get(Math.abs(id)), 'decoys', token);
      // Nor is the replica mended on a store that is leaving.
      else if (isReplica && pool.holders.has(-id) && !pool.isStaying(pool.holders.get(-id)))
        add(pool.holders.get(-id), 'decoys', token);
      else if (isNeeded) add(pool.holders.get(id), 'units', token);
    }
  }
  for (const holder of pool.holders.values()) {
    for (const pin of [...publisher.wanted(), ...publisher.twins()]) add(holder, 'units', tokenOf(pin, holder));
    for (const pin of publisher.watch.olderTwins(publisher.identity)) add(holder, 'decoys', tokenOf(pin, holder));
    const { lied } = stores.find(({ address }) => address === holder.site.name);
    const { held, upTo } = ballast.of(holder);
    for (const [index, token] of ballast
      .tokensOn(holder)
      .slice(0, lied ? undefined : upTo)
      .entries())
      add(holder, index < held && !lied ? 'units' : 'decoys', token);
  }
  return needed;
}

function describe({ volume }, name) {
  const { stripes, garbage, extents, inodes } = volume.parts.context.keyList;
  const stripe = [...stripes.placed()].find((one) => tokensOf(one).some((token) => objectName(token) === name));
  if (stripe) {
    const users = extents
      .inStripe(stripe.id)
      .map(({ ino, born, died }) => `${ino} (epochs ${born} to ${died}, ${inodes.get(ino)?.nlink} names)`);
    return `${name} of stripe ${stripe.id}, role ${stripe.role}, holders ${stripe.holders}, used by inodes: ${users}`;
  }
  const row = [...garbage.all()].find(({ token }) => objectName(token) === name);
  return row ? `${name}, garbage since cut ${row.cut}` : `${name}, which is on no record`;
}

/** After a sync with every store there: each holds all that it should, and nothing else. */
export async function auditPool(running) {
  for (const [address, { units, decoys }] of await neededNames(running)) {
    const { objects } = running.stores.find((store) => store.address === address);
    const leaked = [...objects.keys()].filter((name) => !units.has(name) && !decoys.has(name));
    const missing = [...units].filter((name) => !objects.has(name));
    if (leaked.length > 0)
      assert.fail(`${leaked.length} units are leaked on ${address}, such as ${describe(running, leaked[0])}`);
    assert.ok(missing.length === 0, `${missing.length} units are missing from ${address}, such as ${missing[0]}`);
  }
}

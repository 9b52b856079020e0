/** What the holder of a capability can do with one store. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { unitKey } from '../../dist/src/codec/keys.js';
import { codec } from '../../dist/src/codec/select.js';
import { sealPin } from '../../dist/src/replica/trail.js';
import { editionRecord, shareTrail } from '../../dist/src/shares/pieces.js';
import { tokensOf } from '../../dist/src/stripes/context.js';
import { objectName } from '../../dist/stores/store.js';
import { Rig } from '../support/share-rig.js';

/** Flips a bit in a data unit in the middle of the archive, and seals it again. Returns its store. */
async function alterUnit(rig, { id }, at = 20_000) {
  const { keyList, pool, coding } = rig.volume.parts.context;
  const [extent] = keyList.extents.within(keyList.shares.require(id).streams[0], at, at + 1);
  const stripe = keyList.stripes.get(extent.stripe);
  const [store, name] = [
    rig.stores.get(pool.holders.get(stripe.holders[0]).site.name),
    objectName(tokensOf(stripe)[0]),
  ];
  const [key, plain, unit] = [
    unitKey(stripe.locationKey, stripe.iv, stripe, 0),
    Buffer.from(store.objects.get(name)),
    Buffer.alloc(4096),
  ];
  assert.ok(await codec.open(plain, key));
  plain[100] ^= 1;
  await codec.encode({ ...coding, k: 1, n: 1 }, plain.subarray(0, -16), [key], [unit]);
  store.objects.set(name, unit);
  return store;
}

function putPin(rig, { key }, number, edition) {
  const { pool, world } = rig.volume.parts.context;
  const holder = pool.holders.get(1);
  const [token, unit] = sealPin(
    holder,
    { trail: shareTrail(key), level: 0, number },
    editionRecord(edition),
    4096,
    world,
  );
  rig.stores.get(holder.site.name).objects.set(objectName(token), unit);
}

test('an altered unit is not fetched, is found by scrub, and does not spread', async (t) => {
  const [rig, bytes] = [await Rig.create(t), randomBytes(60_000)];
  const share = await rig.share('f', bytes);
  const bad = await alterUnit(rig, share);
  assert.ok(!(await rig.fetch({ key: share.key })).equals(bytes));
  assert.ok((await rig.fetch(share)).equals(bytes));
  const justEnough = [...rig.stores].sort(([, a], [, b]) => (b === bad) - (a === bad)).slice(0, 3);
  await assert.rejects(rig.fetch(share, new Map(justEnough)), /share was altered/);

  await rig.recover();
  assert.equal((await rig.drive.scrub({})).badUnits, 1);
  await rig.drive.scrub({ repair: true });
  await alterUnit(rig, share);
  await rig.drive.rekey({ all: true });
  assert.ok((await rig.fetch({ key: share.key })).equals(bytes));
  await rig.drive.sharing.unshare(share.id, {});
  await rig.assertTidy();
  assert.deepEqual(
    rig.volume.parts.context.keyList.settings.names().filter((name) => name.startsWith('units')),
    [],
  );
});

test('a forged later edition is passed over, found by scrub and deleted', async (t) => {
  const [rig, bytes] = [await Rig.create(t), randomBytes(60_000)];
  const [share, other] = [await rig.share('f', bytes), await rig.share('g', randomBytes(60_000))];
  const { shares } = rig.volume.parts;
  const { streams, sizeBytes, blockDigests } = rig.volume.parts.context.keyList.shares.require(other.id);
  const pieces = Buffer.concat([...shares.streams.pieces(streams[0])]);
  putPin(rig, share, 20, { sizeBytes, levels: 0, pieces, blockDigests: Buffer.from(blockDigests, 'base64') });
  assert.ok(!(await rig.fetch({ key: share.key })).equals(bytes));
  assert.ok((await rig.fetch(share)).equals(bytes));
  assert.equal((await rig.drive.scrub({})).health, 'degraded');
  await rig.drive.scrub({ repair: true });
  await rig.assertTidy();
});

test('a share whose pins list no digests is read twice, and checked all the same', async (t) => {
  const [rig, bytes] = [await Rig.create(t), randomBytes(4_300_000)];
  const share = await rig.share('f', bytes);
  rig.volume.parts.context.keyList.shares.update(share.id, { blockDigests: undefined, indexed: false }, 'chore');
  await rig.drive.sync();
  await alterUnit(rig, share, 4_250_000);
  assert.ok((await rig.fetch(share)).equals(bytes));
});

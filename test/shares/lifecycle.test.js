import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { parseCapability } from '../../dist/src/codec/capability.js';
import { pinTokens } from '../../dist/src/shares/share-pins.js';
import { objectName } from '../../dist/stores/store.js';
import { Rig, WatchedStore } from '../support/share-rig.js';

const some = (stores, ...indexes) => new Map(indexes.map((index) => [...stores][index]));

test('a share outlives rekeying, repair, snapshots, pool changes and recover, and then leaves nothing', async (t) => {
  const rig = await Rig.create(t);
  const bytes = randomBytes(500_000);
  await rig.drive.createSnapshot('before');
  const share = await rig.share('f', bytes);
  assert.equal(rig.volume.parts.context.keyList.shares.require(share.id).streams.length, 2);
  await rig.drive.createSnapshot('after');
  const first = rig.frozen();
  const steps = {
    restore: () => rig.drive.restoreSnapshot('before'),
    rekey: () => rig.drive.rekey({ all: true, master: true }),
    prune: () => rig.drive.scrub({ prune: true }),
    async repair() {
      rig.stores.get('mem://b').objects.clear();
      assert.ok((await rig.drive.scrub({})).atRisk.includes(`share ${share.id} of /f`));
      await rig.drive.scrub({ repair: true });
    },
    recode: () => rig.drive.setCoding({ k: 2 }),
    async replace() {
      rig.stores.set('mem://f', new WatchedStore(rig));
      await rig.drive.addStore({ address: 'mem://f' });
      await rig.drive.removeStore('mem://a');
      assert.equal(rig.stores.get('mem://a').objects.size, 0);
      rig.stores.delete('mem://a');
    },
    recover: () => rig.recover(),
  };
  for (const [name, step] of Object.entries(steps)) {
    await step();
    await rig.assertTidy();
    assert.ok(bytes.equals(await rig.fetch(share, some(rig.stores, 4, 1, 0))), name);
  }
  const unmoved = [...first.get('mem://c').objects.keys()].filter((name) =>
    rig.stores.get('mem://c').objects.has(name),
  );
  assert.deepEqual(unmoved, []);
  await rig.drive.sharing.unshare(share.id, {});
  await rig.assertTidy();
  assert.equal([...rig.volume.parts.context.keyList.stripes.placed()].filter(({ owner }) => owner < 0).length, 0);
  await assert.rejects(rig.fetch(share), /no such share/);
});

test('compaction never puts a share beside other bytes, and idle shares cost no writes', async (t) => {
  const rig = await Rig.create(t);
  const shares = [];
  for (let index = 0; index < 8; index++) shares.push(await rig.share(`f${index}`, `content ${index}`));
  await rig.drive.setCoding({ k: 4 });
  await rig.assertTidy();
  const { stripes, extents } = rig.volume.parts.context.keyList;
  const owners = [...stripes.placed()].map(({ id }) => [...new Set(extents.inStripe(id).map(({ ino }) => ino))]);
  assert.deepEqual(
    owners.filter((inos) => inos.some((ino) => ino < 0)).map((inos) => inos.length),
    Array(8).fill(1),
  );
  assert.equal(String(await rig.fetch(shares[5])), 'content 5');
  await rig.drive.close();
  assert.deepEqual(await rig.momentsOf(1, () => rig.open().then(() => rig.drive.sync())), [undefined]);
  const pins = rig.volume.parts.context.keyList.shares.all().map(([, { edition }]) => edition);
  await rig.api.writeFile('other', 'x');
  await rig.drive.sync();
  assert.deepEqual(
    rig.volume.parts.context.keyList.shares.all().map(([, { edition }]) => edition),
    pins,
  );
});

test('a share can be fetched at every moment of a move, and a machine lost then leaks nothing', async (t) => {
  const rig = await Rig.create(t);
  const bytes = randomBytes(410_000);
  const share = await rig.share('f', bytes);
  await rig.api.remove('f');
  await rig.drive.sync();
  const moments = await rig.momentsOf(12, () => rig.drive.rekey({ all: true }));
  for (const stores of moments) assert.ok(bytes.equals(await rig.fetch(share, some(stores, 0, 2, 4))));
  for (const stores of moments.filter((_, index) => index % 3 === 1)) {
    await rig.crash();
    rig.stores = stores;
    await rig.recover();
    await rig.assertTidy();
    assert.ok(bytes.equals(await rig.fetch(share)));
  }
});

test('old units are kept for as long as the new pin is not in the pool', async (t) => {
  const rig = await Rig.create(t);
  const share = await rig.share('f', 'kept');
  const publish = t.mock.method(rig.volume.parts.shares.pins, 'publish', async () => {});
  await rig.drive.rekey({ all: true });
  await rig.drive.rekey({ all: true });
  await rig.drive.scrub({ prune: true });
  assert.equal(String(await rig.fetch(share)), 'kept');
  assert.ok(rig.volume.parts.context.keyList.garbage.count() > 0);
  publish.mock.restore();
  await rig.assertTidy();
  assert.equal(String(await rig.fetch(share)), 'kept');
});

test('a machine lost while sharing or unsharing leaves a whole share or nothing', async (t) => {
  const rig = await Rig.create(t);
  const bytes = randomBytes(40_000);
  await rig.api.writeFile('f', bytes);
  await rig.drive.sync();
  let share;
  const sharing = await rig.momentsOf(6, async () => (share = await rig.share('f')));
  const unsharing = await rig.momentsOf(3, () => rig.drive.sharing.unshare(share.id, {}));
  const outcomes = new Set();
  for (const stores of [...sharing, ...unsharing]) {
    await rig.crash();
    rig.stores = stores;
    await rig.recover();
    await rig.assertTidy();
    outcomes.add(rig.drive.sharing.list().length);
    if (rig.drive.sharing.list().length > 0) assert.ok(bytes.equals(await rig.fetch(share)));
    else await assert.rejects(rig.fetch(share), /no such share/);
  }
  assert.deepEqual([...outcomes].sort(), [0, 1]);
});

test('a crash in the middle of the archive leaves no stream and no hidden snapshot', async (t) => {
  const rig = await Rig.create(t);
  await rig.api.writeFile('f', randomBytes(1_200_000));
  await rig.drive.sync();
  const { keyList } = rig.volume.parts.context;
  await new Promise((resolve) => {
    rig.onGet = async () => {
      if (keyList.extents.streams().length === 0) return;
      rig.onGet = () => new Promise(() => {});
      resolve();
    };
    rig.onChange = () => keyList.extents.streams().length > 0 && resolve();
    rig.share('f').catch(() => {});
  });
  rig.volume.parts.durability.commit();
  assert.equal(keyList.epochs.snapshots.length, 1);
  await rig.crash();
  [rig.onGet, rig.onChange] = [null, null];
  await rig.open();
  await rig.assertTidy();
  assert.deepEqual([rig.drive.sharing.list(), rig.volume.parts.context.keyList.epochs.snapshots], [[], []]);
});

test('a share is the tree as it was when it was asked for, and a fetch survives a move', async (t) => {
  const rig = await Rig.create(t);
  const bytes = randomBytes(450_000);
  await rig.api.mkdir('d');
  await rig.api.writeFile('d/a', bytes);
  await rig.api.writeFile('d/b', 'old');
  let changed;
  const onProgress = () => (changed ??= rig.api.writeFile('d/b', 'new'));
  const share = parseCapability((await rig.drive.sharing.share(Buffer.from('/d'), false, { onProgress })).capability);
  assert.equal(String(await rig.api.readFile('d/b')), 'new');
  assert.equal(String(await rig.fetch(share, rig.stores, 'b')), 'old');

  let moving;
  const reader = {
    found: 0,
    onGet() {
      if (reader.found > 40) moving ??= rig.drive.rekey({ all: true });
      return moving;
    },
  };
  const view = ({ objects, label }) => {
    const store = Object.assign(new WatchedStore(reader), { objects, label });
    const get = store.get.bind(store);
    store.get = (token, into) => {
      if (objects.has(objectName(token))) reader.found++;
      return get(token, into);
    };
    return store;
  };
  const stores = new Map([...rig.stores].map(([address, store]) => [address, view(store)]));
  assert.ok(bytes.equals(await rig.fetch(share, stores, 'a')));
  assert.ok((await moving).moved > 0);
});

test('a lost pin is found by scrub and put again, also past the first marker of the trail', async (t) => {
  const rig = await Rig.create(t);
  const share = await rig.share('f', 'small');
  for (let round = 0; round < 33; round++) await rig.drive.rekey({ all: true });
  await rig.assertTidy();
  const { keyList, pool } = rig.volume.parts.context;
  for (const holder of pool.holders.values()) {
    const tokens = pinTokens(keyList.shares.require(share.id), holder);
    assert.equal(tokens.length, 2);
    await holder.delete(tokens.slice(-1));
  }
  await assert.rejects(rig.fetch(share), /no such share/);
  assert.equal((await rig.drive.scrub({})).health, 'degraded');
  await rig.drive.scrub({ repair: true });
  assert.equal(String(await rig.fetch(share)), 'small');
});

test('a capability holds credentials and unknown addresses only when asked', async (t) => {
  const rig = await Rig.create(t);
  const { stores, warnings, id } = await rig.share('f', 'x');
  assert.deepEqual(stores, []);
  assert.match(warnings.join(), /leaves out 5 of the stores/);
  const asked = parseCapability(rig.drive.sharing.show(id, true).capability).stores;
  assert.deepEqual(asked.find(({ address }) => address === 'mem://a').credentials, { password: 'hunter2' });
});

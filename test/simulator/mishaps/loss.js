/** Invariants 8 and 9: loss is proportional, and verdicts are earned. */
import assert from 'node:assert/strict';
import { walk } from '../../../dist/src/files/paths.js';
import { quorumOf } from '../../../dist/src/pool/coding.js';
import { checkContents, checkSync, mendedCopy, pruneStrayPins, removeLost } from '../checks.js';
import { checkRange, entriesOf, isFile } from '../model.js';
import { atRest, elsewhere, leaveOnly, QUIET, recover, restarted, writeFile } from './scene.js';

/** The files that a scrub names as unreadable are exactly those that are, and each lacks k sound units. */
async function checkNaming(running, state) {
  const { drive, stores, volume } = running;
  const { lost, outOfReach, health } = await drive.scrub({});
  const unnamed = new Set([...lost, ...outOfReach]);
  assert.ok(unnamed.size === 0 || health === 'unreadable', `files are unreadable in a volume that is ${health}`);
  await checkContents(running, state, (path) => unnamed.delete(path.slice(1)));
  assert.deepEqual([...unnamed], [], 'files that can be read are named as unreadable');
  const isSound = ({ store, name }) => stores.some((one) => one.address === store && !one.fault && one.isSound(name));
  for (const path of [...lost, ...outOfReach]) {
    const { stripes } = await drive.locate(path);
    const { k, recoding } = volume.parts.context.coding;
    const hasAll = stripes.length > 0 && stripes.every(({ units }) => units.filter(isSound).length >= k);
    assert.ok(
      !hasAll || recoding || volume.parts.context.keyList.extents.isUsed(0),
      `${path} has k sound units, and cannot be read`,
    );
  }
  return new Set([...lost, ...outOfReach].map((path) => `/${path}`));
}

/** 8. Any k stores give back what reached all stores and has not changed, whichever were away since. */
export async function loseAllButK(run) {
  const { settled, faults, random } = run;
  if (!settled || faults.hasLiars) return;
  const stores = mendedCopy(run.stores);
  const members = stores.filter(({ address }) => settled.addresses.includes(address));
  const given = leaveOnly(stores, random.shuffled(members).slice(0, settled.k + random.below(2)));
  run.note(`only ${given.map(({ address }) => address)}`);
  await elsewhere(run, stores, 'survivor', async (running) => {
    await recover(run, running, given);
    const { state } = run.history.identify(running, 'survival');
    const unreadable = await checkNaming(running, state);
    if (members.length > settled.n) return;
    const unchanged = new Set([...entriesOf(settled.state)].map(({ content }) => content));
    const later = run.history.since(run.history.oldest.survival);
    for (const { path, content } of entriesOf(state)) {
      const isKept = (one) => [...entriesOf(one)].some((entry) => entry.content === content);
      assert.ok(
        !unreadable.has(path) || !unchanged.has(content) || !later.every(isKept),
        `${path} had reached every store, and is lost`,
      );
    }
  });
}

/** 8. Stores take turns to be away while the replica grows. Those that came back last can serve the head they were given. */
export const takeTurns = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, state, k, n, home }) => {
    const { random } = run;
    const awayCount = members.length - quorumOf({ k, n });
    if (awayCount === 0 || members.length > n) return;
    const order = random.shuffled(members);
    await restarted(run, stores, home, QUIET, async (running) => {
      for (const [turn, away] of [order.slice(0, awayCount), order.slice(-awayCount)].entries()) {
        for (const store of members) store.fault = away.includes(store) ? 'unplugged' : null;
        for (let count = turn === 0 ? 12 : 1; count > 0; count--)
          await writeFile(running, random.bytes(110).toString('hex'), random.bytes(9));
        await running.drive.sync();
      }
    });
    for (const store of members) store.fault = null;
    const given = leaveOnly(stores, order.slice(0, k));
    await elsewhere(run, stores, 'offsite', async (running) => {
      const { fileSystem } = await recover(run, running, given);
      for (const entry of [...entriesOf(state)].filter(isFile))
        await checkRange(fileSystem, entry, 0, entry.content.length);
    });
  });

function damageLabel({ random }, store) {
  const label = Buffer.from(store.label ?? []);
  label[random.below(label.length)] ^= 1 << random.below(8);
  store.label = random.pick([label, label, null, random.bytes(56)]);
}

function spoil({ random }, store, name) {
  if (random.chance(0.5)) store.damage(name);
  else store.objects.delete(name);
}

/** 8. With the home gone, no one object on a store and no label but the last is needed. */
export const damageOneRecordEach = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, state, k, n, records }) => {
    const { random } = run;
    const given = leaveOnly(stores, random.shuffled(members).slice(random.below(n - k + 1)));
    for (const store of given) {
      if (store !== given[0] && random.chance(0.4)) damageLabel(run, store);
      else spoil(run, store, random.pick(records.get(store)));
    }
    await elsewhere(run, stores, 'damaged', async (running) =>
      checkContents(await recover(run, running, given), state),
    );
  });

/** 9. Whatever records are gone, "safe" means that `recover` works, and a writer mends them all. */
export const damageManyRecords = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, state, k, n, records, replicaUnits, home }) => {
    const { random } = run;
    const share = random.pick([0, 0.05, 0.3, 1]);
    // With every pin in place, only reading the replica shows what is wrong.
    const isHit = (name) => (share === 0 ? replicaUnits.has(name) : random.chance(share));
    for (const store of members) {
      for (const name of records.get(store)) if (isHit(name)) spoil(run, store, name);
      if (share === 0.05 && random.chance(0.3)) damageLabel(run, store);
    }
    const checkRecovers = () => {
      const copies = stores.map((store) => store.clone());
      const given = leaveOnly(
        copies,
        random.shuffled(copies.filter((_, index) => members.includes(stores[index]))).slice(n - k),
      );
      return elsewhere(run, copies, 'verdict', async (running) =>
        checkContents(await recover(run, running, given), state),
      );
    };
    let health;
    await restarted(run, stores, home, { ...QUIET, access: 'read' }, async (running) => {
      ({ health } = await running.drive.status());
      await checkContents(running, state);
    });
    assert.notEqual(health, 'unreadable');
    if (health === 'safe') await checkRecovers();
    await restarted(run, stores, home, QUIET, async (running) => {
      const { outcome, problem } = await running.drive.close();
      assert.equal(outcome, 'synced', problem);
    });
    await checkRecovers();
  });

/** 9. A scrub that says "safe" has missed nothing, though units were gone and stores dropped out of it. */
export const scrubThroughOutages = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, k, n, home }) => {
    const { random, clock } = run;
    if (k === n) return;
    await restarted(run, stores, home, QUIET, async (running) => {
      const store = random.pick(members);
      const names = (await running.drive.locate('/')).stripes.flatMap(({ units }) =>
        units.filter((unit) => unit.store === store.address),
      );
      for (const { name } of names) store.objects.delete(name);
      let gets = random.below(2 * names.length + 20);
      running.onStep = (step) => {
        if (step !== 'get' || gets-- !== 0) return;
        store.fault = 'unavailable';
        clock.after(random.pick([5, 500, 4000, 60_000]), () => Object.assign(store, { fault: null }));
      };
      const { health, lost } = await running.drive.scrub({ repair: true });
      assert.deepEqual(lost, []);
      if (health !== 'safe') return;
      for (const { units } of (await running.drive.locate('/')).stripes)
        for (const { store: address, name } of units)
          assert.ok(
            stores.find((one) => one.address === address).isSound(name),
            'a scrub says "safe" with a unit missing',
          );
    });
  });

/** 8 and 9. After damage to the journal, every file has bytes that it was promised or is named as lost. */
export async function damageJournal(run, homeFiles) {
  const { random, history } = run;
  const [path, bytes] =
    random.pick([...homeFiles].filter(([name, one]) => name.startsWith('journal/') && one.some(Boolean))) ?? [];
  // The last frame is left alone: damage to it may look like the end that a crash leaves.
  let end = 0;
  for (let at = 0; path && at + 4 <= bytes.length && bytes.readUInt32BE(at) > 0; at += 4 + bytes.readUInt32BE(at))
    if (at + 4 + bytes.readUInt32BE(at) <= bytes.findLastIndex(Boolean) + 1) end = at;
  if (end === 0) return;
  const [damaged, at] = [Buffer.from(bytes), random.below(end)];
  const how = random.pick(['a bit', 'a bit', 'a bit', 'a bit', 'noise', 'zeros']);
  if (how === 'a bit') damaged[at] ^= 1 << random.below(8);
  else damaged.fill(how === 'noise' ? random.bytes(1021) : 0);
  run.note(`${how} at byte ${at} of ${path}`);
  await restarted(run, mendedCopy(run.stores), new Map([...homeFiles, [path, damaged]]), {}, async (running) => {
    const { drive, fileSystem } = running;
    const { lost, health } = await drive.status();
    if (lost.length === 0) return checkContents(running, history.identify(running, 'restart').state);
    assert.equal(health, 'unreadable');
    // With no hint of what changed, one file stands for all that went back to an older version.
    const promised = history.since(history.oldest.restart);
    const allowed = how === 'a bit' ? promised : history.since(0);
    for (const { path: name, attributes } of [...walk(fileSystem, fileSystem.getattr(1), Buffer.alloc(0))]) {
      if (!isFile(attributes) || lost.includes(name.toString()) || name.includes('.remains')) continue;
      const content = Buffer.alloc(attributes.sizeBytes);
      await fileSystem.read(attributes.ino, 0, content);
      const versions = promised.flatMap(({ nodes }) => nodes.get(attributes.ino) ?? []);
      assert.ok(
        versions.length < promised.length ||
          allowed.some(({ nodes }) => nodes.get(attributes.ino)?.content?.equals(content)),
        `${name} has wrong bytes, and is not named`,
      );
    }
    assert.deepEqual((await drive.sync()).lost, (await drive.status()).lost);
    await removeLost(running);
    await drive.deleteSnapshots(drive.listSnapshots().map(({ name }) => name));
    await pruneStrayPins(running, true);
    await checkSync(running, run.faults.hasLiars);
  });
}

/**
 * What goes beyond n - k faults. Each mishap befalls a copy of the stores and the home, as they are at some moment
 * of a run, and checks one of the invariants 8 to 11 of docs/design.md.
 */
import assert from 'node:assert/strict';
import { constants, rmSync } from 'node:fs';
import { resolvePath, walk } from '../../dist/src/files/paths.js';
import { tokensOf } from '../../dist/src/stripes/context.js';
import { objectName } from '../../dist/stores/store.js';
import { copyHome, restoreHome, UNIT_BYTES } from '../support/virtual-process.js';
import {
  checkContents,
  checkSync,
  discardForks,
  mendedCopy,
  pruneStrayPins,
  removeLost,
  withEitherPassphrase,
} from './checks.js';
import { entriesOf, isDirectory, isFile } from './model.js';

const NEW_FILE = { mode: constants.S_IFREG | 0o644, umask: 0, uid: 0, gid: 0 };
const QUIET = { rekey: 'off', background: false };

/** `work` gets a process over these stores with a home that does not exist yet. */
async function elsewhere(run, stores, name, work) {
  const home = `${run.home}-${name}`;
  await run.aside(stores, home, work).finally(() => rmSync(home, { recursive: true, force: true }));
}

async function recover(run, running, given, access = 'read') {
  const passphrase = await withEitherPassphrase(run.passphrases, (one) => running.recover(one, given));
  return running.open(passphrase, { ...QUIET, access });
}

/** A process with the crashed home, which is put back for it. */
function restarted(run, stores, homeFiles, options, work) {
  restoreHome(run.home, homeFiles);
  return run.aside(stores, run.home, async (running) => {
    await withEitherPassphrase(run.passphrases, (passphrase) =>
      running.open(passphrase, { ...run.openOptions, ...options }),
    );
    await work(running);
  });
}

const inPool = ({ volume }, stores) =>
  stores.filter(({ address }) => [...volume.parts.context.pool.stores.values()].some(({ name }) => name === address));

/** Unplugs all but these. */
function leaveOnly(stores, given) {
  for (const store of stores) if (!given.includes(store)) store.fault = 'unplugged';
  return given;
}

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
async function loseAllButK(run) {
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

function damageLabel({ random }, store) {
  const label = Buffer.from(store.label ?? []);
  label[random.below(label.length)] ^= 1 << random.below(8);
  store.label = random.pick([label, label, null, random.bytes(56)]);
}

/** Of a store: its anchors, heads, markers and units of the replica, and its ballast. */
async function recordsOn(running, store) {
  const { stripes } = await running.drive.locate('/');
  const frozen = (await running.drive.locate('/.snapshots')).stripes;
  const ofFiles = new Set(
    [...stripes, ...frozen].flatMap(({ units, decoys }) => [...units, ...decoys].map(({ name }) => name)),
  );
  const { ballast, context } = running.volume.parts;
  const holder = [...context.pool.holders.values()].find(({ site }) => site.name === store.address);
  for (const token of ballast.tokensOn(holder)) ofFiles.add(objectName(token));
  for (const stripe of context.keyList.stripes.placed())
    if (stripe.role !== 2) for (const token of tokensOf(stripe)) ofFiles.add(objectName(token));
  return [...store.objects.keys()].filter((name) => !ofFiles.has(name));
}

function spoil({ random }, store, name) {
  if (random.chance(0.5)) store.damage(name);
  else store.objects.delete(name);
}

/** Brings a copy of the volume to rest with everything on every store, and hands over what `work` needs. */
async function atRest(run, homeFiles, work) {
  const stores = mendedCopy(run.stores);
  let rest;
  await restarted(run, stores, homeFiles, {}, async (running) => {
    const { state } = run.history.identify(running, 'restart');
    if (run.hasStrayPins) await pruneStrayPins(running, run.faults.hasLiars);
    running.volume.parts.scheduler.moves = false;
    await checkSync(running, run.faults.hasLiars);
    running.volume.parts.scheduler.moves = false;
    const members = inPool(running, stores);
    const { k, n, recoding } = running.volume.parts.context.coding;
    const isReshaping = recoding || (await running.drive.listStores()).some(({ leaving }) => leaving);
    await running.drive.close();
    if (isReshaping) return;
    rest = { stores, members, state, k, n, records: new Map(), home: copyHome(run.home) };
  });
  if (!rest) return;
  await restarted(run, stores, rest.home, { ...QUIET, access: 'read' }, async (running) => {
    for (const store of rest.members) rest.records.set(store, await recordsOn(running, store));
  });
  await work(rest);
}

/** 8. With the home gone, no one object on a store and no label but the last is needed. */
const damageOneRecordEach = (run, homeFiles) =>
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
const damageManyRecords = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, state, k, n, records, home }) => {
    const { random } = run;
    const share = random.pick([0.05, 0.3, 1]);
    for (const store of members) {
      for (const name of records.get(store)) if (random.chance(share)) spoil(run, store, name);
      if (share < 0.1 && random.chance(0.3)) damageLabel(run, store);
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
const scrubThroughOutages = (run, homeFiles) =>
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

/** 8 and 9. After a flipped bit in the journal, every file has bytes that it was promised or is named as lost. */
async function damageJournal(run, homeFiles) {
  const { random, history } = run;
  const [path, bytes] =
    random.pick([...homeFiles].filter(([name, one]) => name.startsWith('journal/') && one.some(Boolean))) ?? [];
  // The last frame is left alone: damage to it may look like the end that a crash leaves.
  let end = 0;
  for (let at = 0; path && at + 4 <= bytes.length && bytes.readUInt32BE(at) > 0; at += 4 + bytes.readUInt32BE(at))
    if (at + 4 + bytes.readUInt32BE(at) <= bytes.findLastIndex(Boolean) + 1) end = at;
  if (end === 0) return;
  const [damaged, at] = [Buffer.from(bytes), random.below(end)];
  damaged[at] ^= 1 << random.below(8);
  run.note(`byte ${at} of ${path}`);
  await restarted(run, mendedCopy(run.stores), new Map([...homeFiles, [path, damaged]]), {}, async (running) => {
    const { drive, fileSystem } = running;
    const { lost, health } = await drive.status();
    if (lost.length === 0) return checkContents(running, history.identify(running, 'restart').state);
    assert.equal(health, 'unreadable');
    const promised = history.since(history.oldest.restart);
    for (const { path: name, attributes } of [...walk(fileSystem, fileSystem.getattr(1), Buffer.alloc(0))]) {
      if (!isFile(attributes) || lost.includes(name.toString()) || name.includes('.remains')) continue;
      const content = Buffer.alloc(attributes.sizeBytes);
      await fileSystem.read(attributes.ino, 0, content);
      const versions = promised.flatMap(({ nodes }) => nodes.get(attributes.ino) ?? []);
      assert.ok(
        versions.length < promised.length || versions.some((node) => node.content.equals(content)),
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

async function writeFile({ fileSystem }, name, bytes) {
  const { ino } = fileSystem.create(1, Buffer.from(name), NEW_FILE);
  fileSystem.open(ino, true);
  try {
    await fileSystem.write(ino, 0, bytes);
  } finally {
    fileSystem.release(ino);
  }
}

async function removeAll({ drive, fileSystem }) {
  await drive.deleteSnapshots(drive.listSnapshots().map(({ name }) => name));
  for (const { path, attributes } of [...walk(fileSystem, fileSystem.getattr(1), Buffer.alloc(0))].slice(1).reverse()) {
    const slash = path.lastIndexOf('/');
    fileSystem[isDirectory(attributes) ? 'rmdir' : 'unlink'](
      resolvePath(fileSystem, path.subarray(0, Math.max(0, slash))).ino,
      path.subarray(slash + 1),
    );
  }
}

const countWrites = (stores) => stores.reduce((sum, store) => sum + store.writes, 0);

/** 10. A volume that is recovered from copies of some stores writes to none of the originals. */
const writeToCopies = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, k }) => {
    const copied = run.random.shuffled(members).slice(run.random.below(members.length - k + 1));
    const copies = copied.map((store) => Object.assign(store.clone(), { address: `${store.address}-copy` }));
    const writes = countWrites(stores);
    await elsewhere(run, [...stores, ...copies], 'copy', async (running) => {
      await recover(
        run,
        running,
        [...copies, ...members.filter((store) => !copied.includes(store) && run.random.chance(0.3))],
        'take-over',
      );
      await removeAll(running);
      await running.drive.close();
    });
    assert.equal(countWrites(stores), writes, 'a copy of the volume wrote to the stores of the original');
  });

/** 10. A store with changes that a recovery did not see is left as it is, until the owner gives them up. */
const meetFork = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, home }) => {
    const { random } = run;
    const older = stores.map((store) => store.clone());
    await restarted(run, stores, home, QUIET, async (running) => {
      for (let count = random.below(3); count >= 0; count--)
        await writeFile(running, `newer-${count}`, random.bytes(9000)).then(() => running.drive.sync());
      await running.drive.close();
    });
    const index = stores.indexOf(random.pick(members));
    await elsewhere(run, older, 'heir', async (running) => {
      await recover(
        run,
        running,
        older.filter((_, one) => members.includes(stores[one])),
        'take-over',
      );
      await (random.chance(0.5) ? removeAll(running) : writeFile(running, 'other', random.bytes(9000)));
      await running.drive.sync();
      older[index].fault = 'unplugged';
      await running.drive.status();
      Object.assign(older[index], { fault: null, objects: new Map(stores[index].objects) });
      const writes = older[index].writes;
      await writeFile(running, 'later', random.bytes(30_000));
      await running.drive.sync();
      await running.drive.scrub({ repair: true, prune: true });
      const { forks, health } = await running.drive.status();
      assert.equal(older[index].writes, writes, 'a store that holds a fork was written to');
      assert.deepEqual([forks.map(({ store }) => store), health === 'safe'], [[older[index].address], false]);
      await discardForks(running, true);
      await running.drive.sync();
      await removeLost(running);
      await pruneStrayPins(running, true);
      await checkSync(running, true);
    });
  });

/** 11. Whichever limit has been met, and however often the machine has crashed since, deleting gives the room back. */
const fillAndDelete = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, home }) => {
    const { random, clock } = run;
    const announces = random.chance(0.5);
    for (const store of members)
      Object.assign(store, {
        announces,
        capacityBytes: store.usedBytes + (60 + random.below(random.pick([1, 40, 200]))) * UNIT_BYTES,
      });
    let files = home;
    await restarted(run, stores, files, { background: true, fsync: 'journal' }, async (running) => {
      const sizeBytes = random.pick([3000, 30_000]);
      for (let [count, refusals] = [0, 0]; count < 150 && refusals < 30; count++) {
        await writeFile(running, `${count}`.padEnd(random.pick([5, 250]), '-'), random.bytes(sizeBytes)).catch(
          (error) => {
            assert.match(error.code, /ENOSPC|EIO/);
            refusals++;
          },
        );
        await clock.sleep(random.pick([0, 20, 200]));
      }
      await running.drive.sync();
      // Another program takes what is left.
      if (random.chance(0.5)) for (const store of members) store.capacityBytes = store.usedBytes;
      await removeAll(running);
      await running.volume.parts.durability.persist(0);
      files = running.die(false);
    });
    for (let crashes = random.below(4); crashes > 0; crashes--) {
      await restarted(run, stores, files, QUIET, async (running) => {
        let puts = random.below(12 * members.length);
        running.onStep = (step) => {
          if (step === 'put' && puts-- === 0) files = running.die(false);
        };
        await running.drive.sync().catch((error) => assert.ok(running.dead, error));
        if (!running.dead) files = running.die(false);
      });
    }
    await restarted(run, stores, files, QUIET, async (running) => {
      const { outcome, problem } = await running.drive.sync();
      assert.equal(outcome, 'synced', `deleting everything did not give the room back: ${problem}`);
      await writeFile(running, 'again', random.bytes(9000));
      assert.equal((await running.drive.sync()).outcome, 'synced');
    });
  });

export const MISHAPS = Object.entries({
  loseAllButK: [loseAllButK, 5],
  damageJournal: [damageJournal, 4],
  damageOneRecordEach: [damageOneRecordEach, 1],
  damageManyRecords: [damageManyRecords, 1],
  scrubThroughOutages: [scrubThroughOutages, 1],
  writeToCopies: [writeToCopies, 1],
  meetFork: [meetFork, 1],
  fillAndDelete: [fillAndDelete, 1],
}).map(([name, [act, weight]]) => ({ name, weight, act }));

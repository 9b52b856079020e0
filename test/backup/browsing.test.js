import assert from 'node:assert/strict';
import { constants, readFileSync, renameSync } from 'node:fs';
import { test } from 'node:test';
import { FsError } from '../../dist/mount/filesystem.js';
import { resolvePath, walk } from '../../dist/src/files/paths.js';
import { planPruning } from '../../dist/src/files/retention.js';
import { judgeTimes } from '../../dist/src/files/snapshot-order.js';
import { Holder } from '../../dist/src/pool/holder.js';
import { Scheduler } from '../../dist/src/upkeep/scheduler.js';
import { bytesFor } from '../support/many-files.js';
import { all, openedDrive, plant } from '../support/open-drive.js';
import { shell } from '../support/run-cli.js';
import { SeededRandom } from '../support/seeded-random.js';

const DAY_MS = 86_400_000;
const bytes = (text) => Buffer.from(text);
const node = (type) => ({ mode: type | 0o755, umask: 0, uid: 0, gid: 0 });

/** By path: what a program sees of it. Every write has bytes and a time of its own. */
async function stateOf({ fileSystem }, top) {
  const state = new Map();
  for (const { path, attributes } of walk(fileSystem, resolvePath(fileSystem, top), bytes(''))) {
    const { ino, mode, sizeBytes, mtime } = attributes;
    const content = mode & constants.S_IFREG ? Buffer.alloc(sizeBytes) : null;
    if (content) await fileSystem.read(ino, 0, content);
    state.set(`/${path}`, content ? `${mode} ${mtime.s} ${content}` : `${mode}`);
  }
  return state;
}

async function apply(drive, [action, path, other], step) {
  const { fileSystem } = drive;
  const placeOf = (names) => {
    const parent = resolvePath(fileSystem, names.slice(0, -1).join('/'));
    return [parent.ino, bytes(names.at(-1))];
  };
  const inoOf = (names) => resolvePath(fileSystem, names.join('/')).ino;
  if (action === 'snapshot') await drive.createSnapshot(`s${step}`);
  else if (action === 'forget')
    await drive.deleteSnapshots(
      drive
        .listSnapshots()
        .slice(-2, -1)
        .map(({ name }) => name),
    );
  else if (action === 'restore') await drive.restoreSnapshot(drive.listSnapshots().at(-2)?.name ?? 'latest');
  else if (action === 'mkdir') fileSystem.create(...placeOf(path), node(constants.S_IFDIR));
  else if (action === 'unlink' || action === 'rmdir') fileSystem[action](...placeOf(path));
  else if (action === 'rename')
    fileSystem.rename(...placeOf(path), ...placeOf(other), step % 2 ? 'replace' : 'exchange');
  else if (action === 'link') fileSystem.link(inoOf(path), ...placeOf(other));
  else if (action === 'chmod') fileSystem.setattr(inoOf(path), { mode: 0o700 + (step % 2) });
  else {
    const { ino } = fileSystem.lookup(...placeOf(path)) ?? fileSystem.create(...placeOf(path), node(constants.S_IFREG));
    await fileSystem.write(ino, step % 3, bytes(`step ${step}`));
    fileSystem.setattr(ino, { mtime: { s: step, ns: 0 } });
  }
}

test('diff, find, versions and sizes agree with reading every state, whatever was done between them', async (t) => {
  const { drive } = await openedDrive(t);
  await drive.createSnapshot('start');
  const actions = 'write write write mkdir mkdir unlink rmdir rename rename link chmod snapshot'.split(' ');
  const random = new SeededRandom('browsing');
  for (let step = 1; step <= 250; step++) {
    const state = [...(await stateOf(drive, '/'))];
    const folders = state.filter(([, facts]) => !facts.includes(' '));
    const somePath = () => [...random.pick(folders)[0].split('/'), random.pick(['a', 'b', 'c'])];
    const action = { 0: 'forget', 35: 'restore' }[step % 70] ?? random.pick(actions);
    await apply(drive, [action, somePath(), somePath()], step).catch((error) =>
      assert.ok(error instanceof FsError, error),
    );
  }
  const states = new Map();
  for (const { name } of drive.listSnapshots()) states.set(name, await stateOf(drive, `/.snapshots/${name}`));
  states.set(undefined, await stateOf(drive, '/'));
  const names = [...states.keys()].slice(0, -1);
  assert.ok(names.length > 10 && states.get(undefined).size > 10, 'the seed makes enough to compare');

  for (const [from, a] of [...states].slice(0, -1)) {
    for (const [to, b] of states) {
      const { added, removed, changed } = await drive.browser.diff(from, to);
      const expected = [
        [...b.keys()].filter((one) => !a.has(one)),
        [...a.keys()].filter((one) => !b.has(one)),
        [...a.keys()].filter((one) => b.has(one) && a.get(one) !== b.get(one)),
      ];
      assert.deepEqual(
        [added, removed, changed],
        expected.map((list) => list.sort()),
        `${from} to ${to}`,
      );
    }
  }
  const everywhere = new Set([...states.values()].flatMap((state) => [...state.keys()].slice(1)));
  const found = await all(drive.browser.find({ pattern: '*' }));
  assert.deepEqual(new Set(found.map((one) => one.path)), everywhere);
  for (const one of everywhere) {
    const having = names.filter((name) => states.get(name).has(one));
    assert.deepEqual(
      found.filter((hit) => hit.path === one).map((hit) => hit.snapshots),
      [having],
      one,
    );
    const below = (state) => JSON.stringify([...state].filter(([key]) => `${key}/`.startsWith(`${one}/`)).sort());
    const different = new Set([...states.values()].filter((state) => state.has(one)).map(below));
    assert.equal((await drive.browser.versions(one)).versions.length, different.size, one);
  }
  for (const { name, files } of await drive.browser.measuredSnapshots())
    assert.equal(files, [...states.get(name).values()].filter((facts) => facts.includes(' ')).length, name);
});

test('equal bytes that were stored twice are no change, and other bytes behind the same time are one', async (t) => {
  const { drive } = await openedDrive(t);
  const { fileSystem } = drive;
  const sizes = [1, 100, 255, 256, 70_000];
  const makeAll = async (letter) => {
    for (const sizeBytes of sizes) {
      const name = bytes(`${sizeBytes}`);
      if (fileSystem.lookup(1, name)) fileSystem.unlink(1, name);
      const { ino } = fileSystem.create(1, name, node(constants.S_IFREG));
      await fileSystem.write(ino, 0, Buffer.alloc(sizeBytes, letter));
      fileSystem.setattr(ino, { mtime: { s: 1, ns: 0 } });
    }
  };
  for (const [name, letter] of Object.entries({ first: 'a', again: 'a', other: 'b' })) {
    await makeAll(letter);
    await drive.createSnapshot(name);
  }
  assert.deepEqual((await drive.browser.diff('first', 'again')).changed, []);
  assert.equal((await drive.browser.diff('again', 'other')).changed.length, sizes.length);
});

test('looking asks no store for anything, and moves nothing', async (t) => {
  // A tick looks for a take-over's fence now and then.
  t.mock.method(Scheduler.prototype, 'start', () => undefined);
  const { tree, drive, backup } = await openedDrive(t);
  plant(tree, {
    'Tax 2025.pdf': bytesFor('x', 1000),
    'old/tax.txt': bytesFor('y', 200),
    'old/#1': '',
    'always.txt': 'z',
  });
  await backup({ name: 'one' });
  await shell('cd "$1"; rm -r old; echo more >>Tax*', tree);
  await backup({ name: 'two' });
  await backup({ name: 'three' });
  const gets = t.mock.method(Holder.prototype, 'get');
  const find = async (request) =>
    (await all(drive.browser.find(request))).map(({ path, snapshots }) => `${path} ${snapshots}`);
  assert.deepEqual(await find({ pattern: 'tax*' }), ['/tree/old/tax.txt one']);
  assert.deepEqual(await find({ pattern: 'tax*', ignoresCase: true, live: true }), ['/tree/Tax 2025.pdf ']);
  assert.deepEqual(await find({ pattern: 'old' }), ['/tree/old one']);
  assert.deepEqual(await find({ pattern: '#1' }), ['/tree/old/#1 one']);
  assert.deepEqual(await find({ pattern: 'tree/*.txt', snapshot: 'latest' }), ['/tree/always.txt three']);
  assert.deepEqual(await find({ pattern: '/old/*' }), []);
  const { versions } = await drive.browser.versions('/.snapshots/one/tree/Tax 2025.pdf');
  assert.deepEqual(
    versions.map(({ sizeBytes, snapshots, live }) => [sizeBytes, snapshots, live]),
    [
      [1000, ['one'], false],
      [1005, ['two', 'three'], true],
    ],
  );
  await assert.rejects(drive.browser.versions('/tree/never'), /There is no \/tree\/never/);
  await assert.rejects(drive.browser.diff('one', 'four'), /no snapshot named four/);
  assert.equal((await drive.browser.diff('one')).removed.length, 3);
  const sizes = async () =>
    (await drive.browser.measuredSnapshots()).map((one) => [one.files, one.sizeBytes, one.freesBytes]);
  assert.deepEqual(await sizes(), [
    [4, 1201, 1200],
    [2, 1006, 0],
    [2, 1006, 0],
  ]);
  assert.equal(gets.mock.callCount(), 0);
  assert.equal((await drive.status()).pendingMoves, 0);
  assert.ok(gets.mock.callCount() > 0, 'a status does ask the stores');

  await drive.restoreSnapshot('one');
  await drive.deleteSnapshots(['three']);
  assert.deepEqual(await sizes(), [
    [4, 1201, 0],
    [2, 1006, 1005],
  ]);
});

test('what a snapshot frees leaves out bytes that other files share, anywhere in a crowded pack', async (t) => {
  const { drive } = await openedDrive(t);
  const { fileSystem } = drive;
  const random = new SeededRandom('sharing');
  const make = (name) => fileSystem.create(1, bytes(name), node(constants.S_IFREG)).ino;
  const files = [];
  for (let number = 0; number < 120; number++) {
    const [ino, size] = [make(`f${number}`), random.pick([3, 16, 17, 300, 2500])];
    await fileSystem.write(ino, 0, bytesFor(`${number}`, size));
    files.push({ ino, size });
  }
  await drive.createSnapshot('before');
  let expected = 0;
  for (const [number, { ino, size }] of [...files.entries()].filter(([index]) => index % 3 === 0)) {
    const [from, to] = random.pick([
      [0, 1],
      [size - 1, size],
      [1, size - 1],
      [0, size],
      [0, 0],
    ]);
    fileSystem.copyRange(ino, from, make(`copy${number}`), 0, to - from);
    fileSystem.unlink(1, bytes(`f${number}`));
    expected += size - (to - from);
  }
  assert.equal((await drive.browser.measuredSnapshots())[0].freesBytes, expected);
});

test('latest is the newest snapshot, unless one has that name', async (t) => {
  const { drive } = await openedDrive(t);
  const { fileSystem } = drive;
  const folder = resolvePath(fileSystem, '/.snapshots').ino;
  const target = () => String(fileSystem.readlink(fileSystem.lookup(folder, bytes('latest')).ino));
  assert.equal(fileSystem.lookup(folder, bytes('latest')), null);
  await drive.createSnapshot('now');
  await drive.createSnapshot('backdated', Date.UTC(2001, 0));
  await drive.createSnapshot('typo', Date.UTC(2999, 0));
  assert.equal(target(), 'now');
  assert.equal(resolvePath(fileSystem, '/.snapshots/latest').ino, resolvePath(fileSystem, '/.snapshots/now').ino);
  await assert.rejects(drive.deleteSnapshots(['latest']), /Give the snapshot's own name.*latest is now/);
  await drive.deleteSnapshots(['now']);
  assert.equal(target(), 'backdated');
  await drive.createSnapshot('latest', Date.UTC(2000, 0));
  assert.ok(fileSystem.lookup(folder, bytes('latest')).mode & constants.S_IFDIR);
  assert.deepEqual(await drive.keepSnapshots(['latest'], true), ['latest']);
});

test('the path of an original leads to its newest copy', async (t) => {
  const { drive, tree, backup, exported } = await openedDrive(t);
  const pathsIn = async (path) => (await all(drive.browser.list(path, false))).map((entry) => entry.path);
  plant(tree, { 'sub/old': 'first' });
  await backup({ name: 'one' });
  renameSync(`${tree}/sub/old`, `${tree}/sub/new`);
  await backup();
  assert.deepEqual(await pathsIn(`${tree}/sub`), ['/tree/sub/new']);
  assert.equal(readFileSync(await exported(`/.snapshots/one${tree}/sub/old`), 'utf8'), 'first');
  const { path, versions } = await drive.browser.versions(`${tree}/sub/old`);
  assert.deepEqual([path, versions.map(({ snapshots }) => snapshots)], ['/tree/sub/old', [['one']]]);
  await assert.rejects(pathsIn(`${tree}s/sub`), /There is no .*trees.sub in/);
  await backup({ to: bytes('/again') });
  assert.deepEqual(await pathsIn(`${tree}/sub`), ['/again/tree/sub/new']);
  await backup({ sources: [{ path: bytes(`${tree}/sub`), name: bytes('sub') }] });
  assert.deepEqual(await pathsIn(`${tree}/sub`), ['/sub/new']);
  await backup();
  assert.deepEqual(await pathsIn(`${tree}/sub`), ['/tree/sub/new']);
  assert.equal((await drive.browser.versions(`${tree}/sub/new`)).path, '/tree/sub/new');
  await backup({ to: bytes(tree.replace(/tree$/, '')) });
  assert.deepEqual(await pathsIn(`${tree}/sub`), [`${tree}/sub/new`]);
});

test('a mount makes a snapshot only after a change, and prunes only its own', async (t) => {
  const { drive } = await openedDrive(t);
  const tick = () => drive.snapshotIfChanged({ last: 2 });
  const change = (name) => drive.fileSystem.create(1, bytes(name), node(constants.S_IFREG));
  assert.equal(await tick(), null);
  change('a');
  await drive.createSnapshot('auto-mine');
  assert.equal(await tick(), null);
  const made = [];
  for (const name of ['b', 'c', 'd', 'e']) {
    change(name);
    made.push((await tick()).name);
    if (name === 'b') await drive.keepSnapshots(made, true);
  }
  assert.equal(await tick(), null);
  assert.deepEqual(
    drive.listSnapshots().map(({ name }) => name),
    ['auto-mine', made[0], made[2], made[3]],
  );
});

test('--keep-within counts back from the newest, and automatic snapshots displace no other', () => {
  const nowMs = Date.UTC(2026, 5, 1, 12);
  const at = (days, more) => ({ name: `${days}`, createdMs: nowMs - days * DAY_MS, ...more });
  const kept = (snapshots, policy) =>
    planPruning(snapshots, policy, nowMs).flatMap(({ name, keptBy }) => (keptBy.length > 0 ? name : []));
  assert.deepEqual(kept([at(200, { kept: true }), at(104), at(103), at(100), at(-50)], { withinMs: 3 * DAY_MS }), [
    '200',
    '103',
    '100',
    '-50',
  ]);
  assert.deepEqual(kept([at(2), at(1), at(0.999, { automatic: true })], { last: 1 }), ['1', '0.999']);
});

test('--keep-within outlasts a clock that has jumped ahead', () => {
  const keptOf = (days) =>
    planPruning(
      days.map((day) => ({ name: `${day}`, createdMs: day * DAY_MS })),
      { withinMs: 30 * DAY_MS },
      days.at(-1) * DAY_MS,
    ).flatMap(({ name, keptBy }) => (keptBy.length > 0 ? [Number(name)] : []));
  assert.deepEqual(keptOf([50, 75, 100, 465]), [75, 100, 465]);
  assert.deepEqual(keptOf([50, 75, 100, 465, 466, 490]), [75, 100, 465, 466, 490]);
  assert.deepEqual(keptOf([50, 75, 100, 465, 490, 500]), [490, 500]);
  assert.deepEqual(keptOf([100, 200, 300, 400]), [300, 400]);
});

test('a snapshot from a clock that has jumped ahead displaces no other for a week', () => {
  const keptOf = (days, byClock = true) => {
    const made = days.map((day) => ({ name: `${day}`, createdMs: Date.UTC(2026, 5, 1 + day, 12), byClock }));
    const nowMs = made.at(-1).createdMs;
    return planPruning(judgeTimes(made, nowMs), { daily: 2, yearly: 2 }, nowMs).flatMap(({ name, keptBy }) =>
      keptBy.length > 0 ? [Number(name)] : [],
    );
  };
  assert.deepEqual(keptOf([-400, -2, -1, 0, 3000]), [-400, -1, 0, 3000]);
  assert.deepEqual(keptOf([-400, -1, 0, 3000, 3001, 3006]), [-400, -1, 0, 3001, 3006]);
  assert.deepEqual(keptOf([-400, -1, 0, 3000, 3001, 3008]), [0, 3001, 3008]);
  assert.deepEqual(keptOf([-400, -1, 0, 3000], false), [0, 3000]);
  assert.deepEqual(keptOf([0, 30, 60, 90]), [60, 90]);
});

import assert from 'node:assert/strict';
import { createCipheriv, createHash, randomBytes } from 'node:crypto';
import { appendFileSync, existsSync, readFileSync, renameSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { test } from 'node:test';
import { openStore } from '../../dist/stores/open.js';
import { createTable, growTable } from '../../dist/stores/table/create.js';
import { encodeHeader, newHeader } from '../../dist/stores/table/header.js';
import { storeConformance } from '../support/store-conformance.js';
import { looksRandom, MIB, newTable, newTablePath, overwrite } from '../support/tables.js';

const OWNER = Buffer.alloc(32, 1);
const LABEL = Buffer.from('scarfs, a label');

storeConformance('a table', async (t) => openStore({ address: `table://${await newTable(t, 2 * MIB, 8192)}` }));

async function open(t, path, owner = OWNER) {
  const store = await openStore({ address: `table://${path}` });
  t.after(() => store.close());
  if (owner) store.bind(owner);
  return store;
}

async function putMany(store, count, sizeBytes = 4096) {
  const entries = Array.from({ length: count }, () => [randomBytes(32), randomBytes(sizeBytes)]);
  await Promise.all(entries.map(([token, unit]) => store.put(token, unit)));
  return entries;
}

async function assertHolds(store, entries) {
  const holds = async ([token, unit]) => {
    const into = Buffer.alloc(unit.length);
    assert.equal(await store.get(token, into), 'found');
    assert.ok(into.equals(unit));
  };
  await Promise.all(entries.map(holds));
}

async function labelledTable(t, count) {
  const path = await newTable(t);
  const store = await open(t, path);
  await store.writeLabel(LABEL);
  return { path, store, entries: await putMany(store, count) };
}

test('new, used and deleted slots all look random, and a delete leaves nothing of the unit', async (t) => {
  const path = await newTable(t, MIB, 8192);
  assert.ok(looksRandom(readFileSync(path)));
  const store = await open(t, path);
  await store.writeLabel(LABEL);
  const entries = await putMany(store, 80);
  await store.delete(entries.slice(40).map(([token]) => token));
  const image = readFileSync(path);
  assert.equal(image.length, MIB);
  assert.ok(looksRandom(image));
  assert.ok(!image.includes('scarfs'));
  for (const [index, [token, unit]] of entries.entries()) {
    assert.ok(!image.includes(token));
    assert.equal(image.includes(unit.subarray(0, 32)), index < 40);
  }
});

test('what is free can be filled by two writers at once, then the table says it is full, and grows', async (t) => {
  const { path, store } = await labelledTable(t, 0);
  const other = await open(t, path);
  const room = (await store.space()).freeBytes / 4096;
  assert.equal(room, 213);
  const entries = (await Promise.all([putMany(store, 100), putMany(other, room - 100)])).flat();
  assert.equal((await store.space()).freeBytes, 0);
  const overfill = async () => {
    for (let extra = 0; extra < 100; extra++) entries.push(...(await putMany(store, 1)));
  };
  await assert.rejects(overfill, { fault: 'full', message: /scarfs table grow/ });
  await Promise.all([growTable(path, 2 * MIB), store.put(...entries[0])]);
  entries.push(...(await putMany(store, (await store.space()).freeBytes / 4096)));
  assert.equal(entries.length, 427);
  await assertHolds(await open(t, path, null), entries);
  await store.delete(entries.slice(0, 5).map(([token]) => token));
  assert.equal((await store.space()).freeBytes, 5 * 4096);
});

test('space is counted in units, not slots, and sampled in a table of many buckets', async (t) => {
  const small = await open(t, await newTable(t, MIB, 65_536));
  await putMany(small, 1);
  assert.equal((await small.space()).freeBytes, 12 * 4096);
  const large = await open(t, await newTable(t, 40 * MIB));
  await putMany(large, 500);
  const { totalBytes, freeBytes } = await large.space();
  assert.ok(Math.abs((totalBytes - freeBytes) / 4096 - 500) < 50);
});

test('a put needs the one owner and a unit that fits', async (t) => {
  const { path, store, entries } = await labelledTable(t, 3);
  const before = readFileSync(path);
  const stranger = await open(t, path, randomBytes(32));
  await assert.rejects(putMany(await open(t, path, null), 1), { fault: 'refused', message: /owner key/ });
  await assert.rejects(putMany(stranger, 1), { fault: 'refused', message: /another key/ });
  await assert.rejects(putMany(store, 1, 5120), { fault: 'refused', message: /--unit-size 5K/ });
  assert.ok(readFileSync(path).equals(before));
  await assertHolds(stranger, entries);
  await store.deleteLabel();
  await assertHolds(stranger, await putMany(stranger, 1));
  await assert.rejects(store.writeLabel(LABEL), /another key/);
  await store.deleteLabel();
  await assert.rejects(putMany(store, 1), /another key/);
});

test('an interrupted growth changes nothing, and what a crash left is written again', async (t) => {
  const { path, store, entries } = await labelledTable(t, 10);
  const before = readFileSync(path);
  const stop = new AbortController();
  const options = { signal: stop.signal, onProgress: () => stop.abort() };
  await assert.rejects(growTable(path, 9 * MIB, options), { name: 'AbortError' });
  assert.ok(readFileSync(path).equals(before));
  appendFileSync(path, Buffer.alloc(MIB));
  entries.push(...(await putMany(store, 10)));
  await growTable(path, 1.5 * MIB);
  assert.equal(statSync(path).size, 1.5 * MIB);
  assert.ok(looksRandom(readFileSync(path)));
  await assertHolds(store, entries);
});

test('growth is refused when it would shrink, runs already or has reached its limit', async (t) => {
  const path = await newTable(t);
  for (const sizeBytes of [0, MIB / 2, MIB + 4096]) await assert.rejects(growTable(path, sizeBytes), /can only grow/);
  const both = await Promise.allSettled([growTable(path, 2 * MIB), growTable(path, 2 * MIB)]);
  assert.match(both.find(({ status }) => status === 'rejected').reason.message, /being grown/);
  for (let step = 1; step <= 30; step++) await growTable(path, 2 * MIB + step * 8192);
  await assert.rejects(growTable(path, 3 * MIB), /31 times/);
  const store = await open(t, path);
  await assertHolds(store, await putMany(store, 40));
});

test('either copy of the header is enough, and the next write mends the other', async (t) => {
  const { path, store, entries } = await labelledTable(t, 3);
  const stale = readFileSync(path).subarray(0, 4096);
  await growTable(path, 2 * MIB);
  entries.push(...(await putMany(store, 10)));
  for (const [offset, bytes] of [
    [0, stale],
    [4096, Buffer.alloc(100)],
    [0, Buffer.alloc(100)],
  ]) {
    overwrite(path, offset, bytes);
    assert.deepEqual(await store.readLabel(), LABEL);
    await assertHolds(store, entries);
    entries.push(...(await putMany(store, 1)));
  }
});

test('a table that was cut short is read but not written until it is refilled', async (t) => {
  const { path, store, entries } = await labelledTable(t, 60);
  truncateSync(path, MIB / 2);
  const results = await Promise.all(entries.map(([token]) => store.get(token, Buffer.alloc(4096))));
  assert.deepEqual(new Set(results), new Set(['found', 'damaged']));
  await assert.rejects(putMany(store, 1), { fault: 'read-only', message: /--size 1048576/ });
  await growTable(path, MIB);
  await assertHolds(store, [...entries.filter((_, index) => results[index] === 'found'), ...(await putMany(store, 1))]);
});

test('a missing or replaced table is unavailable, never empty, and works again once it is back', async (t) => {
  const { path, store, entries } = await labelledTable(t, 2);
  const get = () => store.get(entries[0][0], Buffer.alloc(4096));
  renameSync(path, `${path}.away`);
  for (const call of [get, () => store.readLabel(), () => putMany(store, 1)]) {
    await assert.rejects(call, { fault: 'unavailable', message: /is missing/ });
  }
  await createTable(path, MIB);
  for (const call of [get, () => putMany(store, 1), () => store.flush()]) {
    await assert.rejects(call, { fault: 'unavailable', message: /replaced/ });
  }
  renameSync(`${path}.away`, path);
  await assertHolds(store, [...entries, ...(await putMany(store, 1))]);
  await store.flush();
});

test('a newer table, a hostile header and a file that is no table are refused untouched', async (t) => {
  const [nonce, body] = [randomBytes(32), Buffer.alloc(4048)];
  body.writeUInt16BE(2);
  const key = createHash('sha256').update('scarfs table header').update(nonce).digest();
  const cipher = createCipheriv('aes-256-gcm', key, Buffer.alloc(12));
  const newer = Buffer.concat([nonce, cipher.update(body), cipher.final(), cipher.getAuthTag()]);
  const hostile = (slotBytes, ...segmentEnds) => encodeHeader(newHeader({ slotBytes, segmentEnds }));
  const cases = [
    [Buffer.concat([hostile(4096, MIB), newer], MIB), /format 2.*Upgrade/],
    ...[hostile(0, MIB), hostile(2 ** 31, 2 ** 40), hostile(4096), hostile(4096, MIB, 8192), hostile(4096, 2 ** 60)]
      .concat(Buffer.from('a letter'), Buffer.alloc(0))
      .map((image) => [image, /not a table/]),
  ];
  const path = newTablePath(t);
  const store = await open(t, path);
  for (const [image, message] of cases) {
    writeFileSync(path, image);
    for (const call of [() => store.readLabel(), () => store.writeLabel(LABEL), () => growTable(path, 2 * MIB)]) {
      await assert.rejects(call, message);
    }
    assert.ok(readFileSync(path).equals(image));
  }
  await assert.rejects((await open(t, dirname(path))).readLabel(), /not a table/);
});

test('a create that is refused or interrupted leaves no file, and never replaces one', async (t) => {
  const path = newTablePath(t);
  await assert.rejects(createTable(path, 200_000), /too small.*268K/);
  await assert.rejects(createTable(path, MIB, { unitSizeBytes: 5000 }), /whole number of KiB/);
  await assert.rejects(createTable(path, 2 ** 52), { fault: 'full' });
  await assert.rejects(createTable(`${path}/inside`, MIB), /folder .* is missing/);
  await assert.rejects(createTable(path, MIB, { signal: AbortSignal.abort() }), { name: 'AbortError' });
  assert.ok(!existsSync(path));
  writeFileSync(path, 'mine');
  await assert.rejects(createTable(path, MIB), /exists already/);
  assert.equal(readFileSync(path, 'utf8'), 'mine');
});

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { secretCapacity } from '../../dist/src/secrets/placement.js';
import { deleteSecret, getSecret, putSecret } from '../../dist/src/secrets/secrets.js';
import { fromCells, toCells } from '../../dist/src/secrets/shares.js';
import { openStore } from '../../dist/stores/open.js';
import { growTable } from '../../dist/stores/table/create.js';
import { TableFile } from '../../dist/stores/table/table-file.js';
import { CHEAP_COST, changedPages, looksRandom, MIB, newTable, overwrite } from '../support/tables.js';

const VALUE = Buffer.from('correct horse battery staple');
const NOT_FOUND = { message: 'No secret has that name and passphrase. Check both, and the tables.' };
const requestFor = (...tablePaths) => ({ tablePaths, name: 'bänk', passphrase: 'open sesame', cost: CHEAP_COST });

/** Does `change`, and tells which cells it wrote. */
async function cellsWritten(path, change) {
  const before = readFileSync(path);
  await change();
  return changedPages(before, readFileSync(path));
}

async function tableWithSecret(t) {
  const path = await newTable(t);
  const request = requestFor(path);
  return { path, request, cells: await cellsWritten(path, () => putSecret(request, VALUE)) };
}

test('a secret takes twelve cells that look random, and is found only by name and passphrase', async (t) => {
  const { path, request, cells } = await tableWithSecret(t);
  const image = readFileSync(path);
  assert.equal(cells.length, 12);
  assert.ok(looksRandom(Buffer.concat(cells.map((at) => image.subarray(at, at + 4096)))));
  const decomposed = { ...request, name: request.name.normalize('NFD'), cost: undefined };
  assert.deepEqual(await getSecret(decomposed), { value: VALUE, healed: [], problems: [] });
  await assert.rejects(getSecret({ ...request, passphrase: 'wrong' }), NOT_FOUND);
  await assert.rejects(deleteSecret({ ...request, name: 'other' }), NOT_FOUND);
  assert.ok(readFileSync(path).equals(image));
  assert.deepEqual(await cellsWritten(path, () => deleteSecret(request)), cells);
  await assert.rejects(getSecret(request), NOT_FOUND);
});

test('any four cells give the secret, and three give nothing even to the right key', async () => {
  const key = randomBytes(32);
  const cells = await toCells(key, { serial: 7, value: VALUE });
  const keeping = (kept) => cells.map((cell, index) => (kept.includes(index) ? cell : randomBytes(4096)));
  for (const intact of [
    [0, 1, 2, 3],
    [8, 9, 10, 11],
    [0, 5, 6, 11],
  ]) {
    assert.deepEqual(await fromCells(key, keeping(intact)), { serial: 7, value: VALUE, intact });
    assert.equal(await fromCells(key, keeping(intact.slice(1))), null);
  }
  assert.equal(await fromCells(randomBytes(32), cells), null);
});

test('a name is replaced only on request, by any size up to the limit', async (t) => {
  const { request } = await tableWithSecret(t);
  await assert.rejects(putSecret(request, Buffer.from('new')), /--replace/);
  await assert.rejects(putSecret(request, randomBytes(4001), { replace: true }), { kind: 'usage' });
  assert.deepEqual((await getSecret(request)).value, VALUE);
  for (const value of [Buffer.alloc(0), randomBytes(4000)]) {
    await putSecret(request, value, { replace: true });
    assert.deepEqual(await getSecret(request), { value, healed: [], problems: [] });
  }
});

test('a read heals damage to any part of a cell, and leaves the damaged cells alone', async (t) => {
  const { path, request, cells } = await tableWithSecret(t);
  const damaged = cells.slice(0, 8);
  for (const [index, at] of damaged.entries()) overwrite(path, at + [0, 20, 2000, 4088][index % 4], randomBytes(8));
  const written = await cellsWritten(path, async () => {
    assert.deepEqual(await getSecret(request), { value: VALUE, healed: [path], problems: [] });
  });
  assert.equal(written.length, 12 + 4);
  assert.ok(damaged.every((at) => !written.includes(at)));
  assert.deepEqual(await getSecret(request), { value: VALUE, healed: [], problems: [] });
});

test('a replacement that is cut short leaves the old or the new, and a delete removes both', async (t) => {
  const { path, request, cells: oldCells } = await tableWithSecret(t);
  const before = readFileSync(path);
  const value = Buffer.from('new');
  await putSecret(request, value, { replace: true });
  const after = readFileSync(path);
  const newCells = changedPages(before, after).filter((at) => !oldCells.includes(at));
  const crashAfter = (count) => {
    writeFileSync(path, before);
    for (const at of newCells.slice(0, count)) overwrite(path, at, after.subarray(at, at + 4096));
  };
  for (const count of [3, 4, 12]) {
    crashAfter(count);
    assert.deepEqual((await getSecret(request)).value, count < 4 ? VALUE : value);
  }
  crashAfter(12);
  await deleteSecret(request);
  await assert.rejects(getSecret(request), NOT_FOUND);
});

test('tiers heal each other, and one is enough', async (t) => {
  const [first, second, fresh] = [await newTable(t), await newTable(t), await newTable(t)];
  await putSecret(requestFor(first, second), Buffer.from('old'));
  await putSecret(requestFor(second), VALUE, { replace: true });
  const { value, healed, problems } = await getSecret(requestFor(first, `${first}.gone`, second, fresh));
  assert.deepEqual([value, healed.sort()], [VALUE, [first, fresh].sort()]);
  assert.match(problems.join(), /\.gone is missing/);
  assert.deepEqual((await getSecret(requestFor(first))).value, VALUE);

  truncateSync(first, 8192);
  const degraded = await getSecret(requestFor(first, fresh));
  assert.deepEqual(degraded.value, VALUE);
  assert.match(degraded.problems.join(), /cut short/);

  symlinkSync(second, `${second}.link`);
  await assert.rejects(getSecret(requestFor(second, `${second}.link`)), /same table/);
  await assert.rejects(deleteSecret(requestFor(second, `${first}.gone`)), /is missing/);
  assert.deepEqual((await getSecret(requestFor(second))).value, VALUE);
});

test('a table takes no more secrets than is safe, and they spread out after it grows', async (t) => {
  const path = await newTable(t, 4 * MIB);
  const named = (index) => ({ ...requestFor(path), name: `secret ${index}` });
  assert.equal(secretCapacity(4 * MIB), 4);
  const puts = await Promise.allSettled([0, 1, 2, 3, 4].map((index) => putSecret(named(index), Buffer.of(index))));
  assert.deepEqual(
    puts.flatMap(({ reason }) => reason?.kind ?? []),
    ['full'],
  );
  await growTable(path, 8 * MIB);
  const late = puts.findIndex(({ reason }) => reason);
  await putSecret(named(late), Buffer.of(late));
  for (const index of puts.keys()) {
    const { value, healed } = await getSecret(named(index));
    assert.deepEqual(value, Buffer.of(index));
    if (index !== late) assert.deepEqual(healed, [path]);
  }
});

test('secrets and units never share a table', async (t) => {
  const { path: secrets } = await tableWithSecret(t);
  const [units, unused] = [await newTable(t), await newTable(t)];
  const [refusing, holding] = await Promise.all(
    [secrets, units].map((path) => openStore({ address: `table://${path}` })),
  );
  t.after(() => Promise.all([refusing.close(), holding.close()]));
  await holding.writeLabel(Buffer.from('label'));
  const images = () => Buffer.concat([secrets, units, unused].map((path) => readFileSync(path)));
  const before = images();

  refusing.bind(randomBytes(32));
  await assert.rejects(refusing.readLabel(), /holds secrets/);
  await assert.rejects(refusing.writeLabel(Buffer.from('label')), /holds secrets/);
  await assert.rejects(refusing.put(randomBytes(32), randomBytes(4096)), /holds secrets/);
  await assert.rejects(putSecret(requestFor(unused, units), VALUE), /is a store/);
  assert.match((await getSecret(requestFor(secrets, units))).problems.join(), /is a store/);
  assert.ok(images().equals(before));
});

test('a secret is not written to a table whose cost is lower than that of another', async (t) => {
  const [sound, lowered] = [await newTable(t), await newTable(t)];
  await growTable(sound, 8 * MIB);
  const cost = { memoryKiB: 64, passes: 1 };
  await putSecret({ ...requestFor(sound), cost }, VALUE);
  await putSecret({ ...requestFor(lowered), name: 'only here' }, VALUE);
  const [image, warnings] = [readFileSync(lowered), []];
  const request = { ...requestFor(sound, lowered), onWarning: (message) => warnings.push(message) };
  const { value, healed, problems } = await getSecret(request);
  assert.deepEqual([value, healed], [VALUE, []]);
  assert.match(problems.join(), /states a KDF cost of 8 KiB and 1 pass, and another 64 KiB/);
  assert.match(warnings.join(), /64 KiB and 1 pass, less than the default/);
  await assert.rejects(putSecret({ ...request, name: 'new' }, VALUE), /may have been lowered/);
  assert.ok(readFileSync(lowered).equals(image));
  assert.deepEqual(await getSecret({ ...request, name: 'only here' }), { value: VALUE, healed: [sound], problems: [] });
});

test('a secret is deleted from a table whose cost has been lowered since', async (t) => {
  const [sound, lowered] = [await newTable(t), await newTable(t)];
  const cost = { memoryKiB: 64, passes: 1 };
  const state = async (kdfCost) => {
    const file = await TableFile.open(lowered, 'write');
    await file.load();
    await file.save({ kdfCost }).finally(() => file.handle.close());
  };
  await putSecret({ ...requestFor(sound, lowered), cost }, VALUE);
  await state(CHEAP_COST);
  await deleteSecret(requestFor(sound, lowered));
  await state(cost);
  await assert.rejects(getSecret(requestFor(lowered)), NOT_FOUND);
});

/** What the key-list answers from memory is what SQLite would say. */
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Database } from '../../dist/src/keylist/database.js';
import { KeyList } from '../../dist/src/keylist/keylist.js';
import { SeededRandom } from '../support/seeded-random.js';
import { scratchFolder } from '../support/virtual-process.js';

const KEY = Buffer.alloc(32, 1);
const [FILES, FILE_BYTES] = [5, 3000];

function newKeyList(t) {
  const folder = scratchFolder();
  const keyList = new KeyList(new Database(join(folder, 'key-list'), KEY, 'create'));
  keyList.database.widen();
  t.after(() => {
    keyList.database.close();
    rmSync(folder, { recursive: true });
  });
  return keyList;
}

const extentAt = (start, length, stripe) => ({ start, length, stripe, at: start, pieceKey: null, skipBytes: 0 });

for (const seed of [1, 2, 3]) {
  test(`names and extents agree with a model, and with a replay of their changes (seed ${seed})`, (t) => {
    const [keyList, random] = [newKeyList(t), new SeededRandom(seed)];
    const { entries, extents, epochs, database } = keyList;
    const files = Array.from({ length: FILES }, () => Array(FILE_BYTES).fill(0));
    const folders = [new Map(), new Map()];
    entries.noteEmpty(0);
    extents.noteEmpty(0);

    function assertRange(from, ino, start, end) {
      const stripes = Array(FILE_BYTES).fill(0);
      for (const one of from.extents.within(ino, start, end)) {
        assert.ok(one.start < end && one.start + one.length > start);
        stripes.fill(one.stripe, one.start, one.start + one.length);
      }
      assert.deepEqual(stripes.slice(start, end), files[ino].slice(start, end));
    }
    function assertFolder(from, parent) {
      const listed = [...from.entries.list(parent)].map(({ name, ino }) => [name.toString(), ino]);
      assert.deepEqual(
        listed,
        [...folders[parent]].sort((a, b) => a[1] - b[1]),
      );
    }

    for (let step = 1; step <= 2000; step++) {
      const [ino, parent, name] = [random.below(FILES), random.below(2), `a ${random.below(300)}`];
      const ranges = [];
      for (let at = random.below(FILE_BYTES / 2); ranges.length <= step % 4; at += random.below(200)) {
        const length = 1 + random.below(ino < 2 ? 8 : 150);
        ranges.push(random.below(6) > 0 ? extentAt(at, length, step) : { start: at, length });
        files[ino].fill(ranges.at(-1).stripe ?? 0, at, at + length);
        at += length;
      }
      extents.overwrite(ino, ranges);
      const start = random.below(FILE_BYTES - 300);
      assertRange(keyList, random.below(FILES), start, start + 1 + random.below(300));

      // The driver reuses the memory that a name came in.
      const bytes = Buffer.from(name);
      assert.equal(entries.get(parent, bytes)?.ino, folders[parent].get(name));
      if (folders[parent].has(name) && random.below(2) && folders[parent].delete(name)) entries.remove(parent, bytes);
      else if (folders[parent].set(name, step)) entries.put(parent, bytes, step, step);
      bytes.fill(0);

      const chance = random.below(100);
      if (chance < 3) assertFolder(keyList, parent);
      else if (chance === 3) epochs.freeze(`${step}`, step);
      else if (chance === 4) database.commit();
      else if (chance === 5) keyList.load();
    }

    const replayed = newKeyList(t);
    replayed.replay(keyList.changes.peekJournal(), 'The journal');
    for (const from of [keyList, replayed]) {
      for (const ino of files.keys()) assertRange(from, ino, 0, FILE_BYTES);
      for (const parent of folders.keys()) assertFolder(from, parent);
    }
    assert.deepEqual(Buffer.concat([...replayed.checkpoint()]), Buffer.concat([...keyList.checkpoint()]));
  });
}

test('a chunk is found as soon as an extent names it, and no longer once that is gone', (t) => {
  const { extents, chunks, database } = newKeyList(t);
  const chunk = Buffer.alloc(24, 9);
  const find = () => chunks.find(chunk, 500, 0, () => true)?.[0].stripe;
  for (const commits of [false, true]) {
    extents.add(2, { ...extentAt(0, 500, 7), chunk, chunkAt: 0, chunkBytes: 500 });
    if (commits) database.commit();
    assert.equal(find(), 7);
    extents.overwrite(2, [{ start: 0, length: 500 }]);
    assert.equal(find(), undefined);
  }
});

test('the counts of whole stripes follow every put, replacement and removal', (t) => {
  const [{ stripes, database }, random, model] = [newKeyList(t), new SeededRandom(1), new Map()];
  const nameOf = ({ holders, role }) => `${holders} ${role}`;
  const assertCounts = () => {
    const rows = [...model.values()];
    const whole = rows.filter(({ holders }) => holders.every((id) => id > 0));
    const counted = [...stripes.whole()].flat().flatMap((group) => Array(group.count).fill(nameOf(group)));
    assert.deepEqual(counted.sort(), whole.map(nameOf).sort());
    assert.equal(stripes.countUnits(), rows.flatMap(({ holders }) => holders).filter((id) => id > 0).length);
    assert.equal(stripes.countBesideReplica(), rows.filter(({ role }) => role !== 2).length);
    assert.ok([...stripes.whole()].flat().every(({ count }) => count > 0));
  };
  for (let step = 0; step < 2000; step++) {
    const [id, role, holders] = [random.below(60), random.below(3), [random.pick([1, 2, -1]), random.pick([3, 4])]];
    const stripe = { id, role, holders, k: 1, n: 2, owner: 1, sizeBytes: 1, locationKey: KEY, iv: KEY, draw: 0 };
    if (random.chance(0.3)) {
      stripes.remove(stripe);
      model.delete(id);
    } else stripes.put(model.set(id, stripe).get(id));
    if (random.chance(0.02)) assertCounts();
  }
  assertCounts();
  database.command('DROP TABLE whole_counts')([]);
  assertCounts();
});

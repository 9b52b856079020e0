import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import fc from 'fast-check';
import { FsError } from '../../dist/mount/filesystem.js';
import { seal, sealFor, unseal } from '../../dist/src/codec/box.js';
import { pinSecrets } from '../../dist/src/codec/keys.js';
import { decodeLabel, encodeLabel } from '../../dist/src/codec/label.js';
import { stretch } from '../../dist/src/codec/passphrase.js';
import { formatRecoveryKey, parseRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { encodeValue, Fields, ValueReader } from '../../dist/src/codec/values.js';
import { ScarfsError } from '../../dist/src/errors.js';
import { permissionsOf, withPermissions } from '../../dist/src/files/acl.js';
import { xattrsOf } from '../../dist/src/files/xattrs.js';
import { Journal } from '../../dist/src/home/journal.js';
import { encodeKeyFile, unlockKeyFile } from '../../dist/src/home/key-file.js';
import { Database } from '../../dist/src/keylist/database.js';
import { KeyList } from '../../dist/src/keylist/keylist.js';
import { headRecord, readHead } from '../../dist/src/replica/head.js';
import { masterKeysFrom, readAnchor, recipientOf } from '../../dist/src/replica/identity.js';
import { getPin } from '../../dist/src/replica/trail.js';
import { SeededRandom } from '../support/seeded-random.js';
import { scratchFolder } from '../support/virtual-process.js';

const random = new SeededRandom('parsers');
const world = { randomBytes: (count) => random.bytes(count) };
const folder = scratchFolder();
after(() => rmSync(folder, { recursive: true }));

const COST = { memoryKiB: 8, passes: 1 };
const KEY = random.bytes(32);
const sha256 = (bytes) => createHash('sha256').update(bytes).digest();

/** Truncated, oversized and altered copies. None equals the original. */
function spoilt(good) {
  const at = fc.integer({ min: 0, max: good.length - 1 });
  const hugeNumber = fc.constantFrom(Buffer.from('ffffffffffffff0f', 'hex'), Buffer.alloc(12, 0xff));
  const noise = fc.oneof(fc.uint8Array({ minLength: 1, maxLength: 8 }), hugeNumber);
  const splice = (from, count, bytes) => Buffer.concat([good.subarray(0, from), bytes, good.subarray(from + count)]);
  return fc
    .oneof(
      at.map((length) => good.subarray(0, length)),
      fc
        .tuple(fc.nat(255), fc.constantFrom(1, 8, 100_000))
        .map(([byte, count]) => Buffer.concat([good, Buffer.alloc(count, byte)])),
      fc.tuple(at, fc.nat(7)).map(([where, bit]) => splice(where, 1, Buffer.of(good[where] ^ (1 << bit)))),
      fc.tuple(at, fc.nat(8), noise).map((edit) => splice(...edit)),
    )
    .filter((bytes) => !bytes.equals(good));
}

function assertClear(error) {
  if (!(error instanceof ScarfsError && ['damaged', 'newer-format', 'wrong-passphrase'].includes(error.kind)))
    throw error;
  assert.match(error.message, /^[A-Z].{10,200}\.$/);
  return true;
}

const forAll = (inputs, check, numRuns = 400) =>
  fc.assert(
    fc.asyncProperty(inputs, async (input) => void (await check(input))),
    { seed: 1, numRuns },
  );

/** For a format with a check of its own. */
async function refusesAll(good, parse, numRuns) {
  await parse(good);
  await forAll(spoilt(good), (bytes) => assert.rejects(async () => parse(bytes), assertClear), numRuns);
}

/** For what lies behind such a check, where a change may well give another valid record. */
async function refusesClearly(good, parse, numRuns) {
  await parse(good);
  let refusals = 0;
  await forAll(
    spoilt(good),
    (bytes) => (async () => parse(bytes))().catch((error) => assertClear(error) && refusals++),
    numRuns,
  );
  assert.ok(refusals > 20);
}

test('values come back as they were, and no part of one passes for a whole', async () => {
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.constant(null),
      fc.maxSafeInteger(),
      fc.string({ unit: 'grapheme' }),
      fc.uint8Array().map(Buffer.from),
      fc.array(tie('value')),
    ),
  }));
  await forAll(fc.tuple(value, fc.nat()), ([one, cut]) => {
    const bytes = encodeValue(one);
    assert.deepEqual(new ValueReader(bytes, 'The value').value(), one);
    assert.throws(() => new ValueReader(bytes.subarray(0, cut % bytes.length), 'The value').value(), assertClear);
  });
  await refusesClearly(encodeValue([1, -300, 'text', KEY, [null, [2 ** 50]]]), (bytes) =>
    Fields.of(bytes, 'The value'),
  );
  assert.throws(() => Fields.of(Buffer.alloc(1_000_000, Buffer.of(5, 1)), 'The value'), /nests too deeply/);
});

test('labels', async () => {
  const good = encodeLabel({ storeId: random.bytes(16), salt: random.bytes(16), cost: COST, unitSizeBytes: 4096 });
  await refusesAll(good, decodeLabel);
  // A store can give its forgery a checksum.
  await refusesClearly(good.subarray(0, -4), (body) => {
    const { cost, unitSizeBytes } = decodeLabel(Buffer.concat([body, sha256(body).subarray(0, 4)]));
    assert.ok(cost.memoryKiB <= 2 ** 20 && cost.passes <= 16 && unitSizeBytes <= 2 ** 22);
  });
});

test('a recovery key is refused, or is the right one', async () => {
  await refusesClearly(Buffer.from(formatRecoveryKey(KEY)), (bytes) =>
    assert.deepEqual(parseRecoveryKey(bytes.toString()), KEY),
  );
});

test('key files', async () => {
  const salt = random.bytes(16);
  const recipients = [recipientOf(await stretch('words', salt, COST)), recipientOf(KEY)];
  const masterKeys = [random.bytes(32)];
  const good = encodeKeyFile(
    { salt, cost: COST, recipients, masterKeys, stores: [{ id: 'ab', address: '/a' }] },
    world,
  );
  await refusesAll(good, (bytes) => unlockKeyFile(bytes, { passphrase: 'words' }));
  const checked = (body) => Buffer.concat([body, sha256(body).subarray(0, 8)]);
  const secret = { recoveryKey: formatRecoveryKey(KEY) };
  await refusesClearly(
    good.subarray(0, -8),
    async (body) => assert.deepEqual((await unlockKeyFile(checked(body), secret)).masterKeys, masterKeys),
    200,
  );
  const greedy = checked(encodeValue([1, salt, 2 ** 40, 1, [], KEY]));
  await assert.rejects(unlockKeyFile(greedy, { passphrase: 'words' }), assertClear);
});

test('a spoilt journal gives the frames that are intact and in their place, and no others', async () => {
  const [journal, segment, path] = [new Journal(folder, world), { number: 1, key: KEY }, join(folder, '1')];
  const frames = [40, 0, 300, 7].map((sizeBytes, stripe) => ({ stripe, at: stripe, bytes: random.bytes(sizeBytes) }));
  journal.start(segment);
  const ends = [
    ...journal
      .append(frames)
      .slice(1)
      .map(({ position }) => position),
    journal.sizeBytes,
  ];
  journal.close();
  const good = readFileSync(path);
  const moved = Buffer.concat([good.subarray(0, ends[0]), good.subarray(ends[1])]);
  await forAll(fc.oneof(spoilt(good), fc.constant(moved)), (bytes) => {
    writeFileSync(path, bytes);
    // A frame is found even if its length alone is wrong.
    const isIntact = (index, from) =>
      bytes
        .subarray((ends[index - 1] ?? 0) + from, ends[index])
        .equals(good.subarray((ends[index - 1] ?? 0) + from, ends[index]));
    const read = [...journal.frames(segment)].filter((found) => !('guess' in found));
    for (const { stripe, at, bytes: content } of read) {
      assert.deepEqual({ stripe, at, bytes: content }, frames[stripe]);
      assert.ok(isIntact(stripe, 4));
    }
    for (const index of frames.keys())
      assert.ok(!isIntact(index, 0) || read.some(({ stripe }) => stripe === index), `frame ${index} is missed`);
  });
});

test('a spoilt box or pin is not believed', async () => {
  const [holder, pin] = [{ identity: random.bytes(16) }, { trail: { key: KEY }, level: 0, number: 1 }];
  const key = pinSecrets(KEY, 0, 1, holder.identity).sealKey();
  const boxed = (plain) => seal(key, random.bytes(12), plain);
  const read = (unit) => getPin({ ...holder, get: async () => 'found' }, pin, unit);
  const record = encodeValue([1, 'record']);
  assert.equal((await read(boxed(record))).record.text(), 'record');
  await forAll(spoilt(boxed(record)), async (unit) =>
    assert.deepEqual([unseal(key, unit), (await read(unit)).record], [null, null]),
  );
  await refusesClearly(record, (plain) => read(boxed(plain)));
});

test('heads', async () => {
  const segment = { id: 4, locationKey: KEY, iv: KEY, k: 3, n: 5, links: 7, sizeBytes: 5000 };
  const cut = { run: 'run', number: 9, floor: 3, segments: [segment], tail: random.bytes(5) };
  const head = {
    generation: 1,
    term: 2,
    writer: { machine: 'm', home: '/h' },
    windows: [{ key: KEY, from: 3, to: 19, links: 5 }],
    cut,
  };
  const good = encodeValue(headRecord(head));
  assert.deepEqual(readHead(1, Fields.of(good, 'The head')), head);
  await refusesClearly(
    good,
    (bytes) => {
      const read = readHead(1, Fields.of(bytes, 'The head'));
      for (const { k, n, links } of read.cut.segments) assert.ok(k >= 1 && k <= n && n <= links && links <= 128);
      for (const { from, to } of read.windows) assert.ok(from <= to && to - from <= 2 ** 24);
    },
    2000,
  );
});

test('an anchor gives the right key or none', async () => {
  const masterKey = random.bytes(32);
  const sealed = sealFor(
    Buffer.from(recipientOf(KEY).publicKey, 'hex'),
    random.bytes(32),
    Buffer.concat([masterKey, Buffer.of(1)]),
  );
  const good = encodeValue([random.bytes(16), 1, sealed]);
  const open = (bytes) => masterKeysFrom([readAnchor(Fields.of(bytes, 'The anchor'))], KEY);
  assert.deepEqual(await open(good), [masterKey]);
  await refusesClearly(good, async (bytes) => assert.deepEqual((await open(bytes))[0] ?? masterKey, masterKey), 200);
});

test('rows of the replica and the journal', async () => {
  const keyList = new KeyList(new Database(join(folder, 'key-list'), KEY, 'create'));
  const rows = [
    [1, 'coding', '{"k":3}'],
    [3, 1, 'id', null],
    [4, 1, 0, 2, 1, 1, 10, Buffer.of(1), null, Buffer.alloc(4), 0, 1, 1],
    [7, 1, Buffer.of(97), 0, 1, 2, 3],
    [-7, 1, Buffer.of(97), 0],
    [9, 1, 'snapshot', 5],
  ];
  await refusesClearly(
    Buffer.concat(rows.map(encodeValue)),
    (bytes) => {
      for (const table of ['settings', 'stores', 'state', 'stripes'])
        keyList.database.command(`DELETE FROM ${table}`)([]);
      keyList.replay(bytes, 'The replica');
      keyList.load();
      [...keyList.stripes.placed(), ...keyList.stripes.waiting()];
    },
    2000,
  );
  keyList.database.close();
});

test('extended attributes and ACLs', async () => {
  await refusesClearly(encodeValue([Buffer.from('user.a'), KEY]), (xattrs) => xattrsOf({ xattrs }));
  const good = Buffer.from(
    '02000000 01000600ffffffff 0200070001000000 04000400ffffffff 10000500ffffffff 20000000ffffffff'.replaceAll(' ', ''),
    'hex',
  );
  assert.equal(permissionsOf(good), 0o650);
  await forAll(spoilt(good), (acl) => {
    try {
      assert.equal(permissionsOf(withPermissions(acl, 0o751)), 0o751);
    } catch (error) {
      if (!(error instanceof FsError && error.code === 'EINVAL')) throw error;
    }
  });
});

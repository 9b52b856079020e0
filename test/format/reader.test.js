import assert from 'node:assert/strict';
import { createCipheriv, createHash, createHmac } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import * as reader from '../../scripts/read-volume.js';
import * as format from '../../scripts/volume-format.js';
import { PASSPHRASE, prepareVolume } from '../support/cli-volume.js';
import { expectStatus, run, shell } from '../support/run-cli.js';

const READER = fileURLToPath(new URL('../../scripts/read-volume.js', import.meta.url));
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

test("the page's rules give its vectors of chunks", () => {
  const page = fs.readFileSync(new URL('../../docs/format.md', import.meta.url), 'utf8');
  const streamOf = (key, sizeBytes) => Buffer.from(format.unmask(key, 0, Buffer.alloc(sizeBytes)));
  const secret = Buffer.alloc(32, 3);
  const [gear, bytes] = [streamOf(format.derive(secret, 'chunk gear'), 2048), streamOf(Buffer.alloc(32, 4), 8192)];
  function lengthFrom(start) {
    for (let [length, sum] = [1, 0n]; length < 4096; length++) {
      sum = BigInt.asUintN(64, 2n * sum + gear.readBigUInt64LE(8 * bytes[start + length - 1]));
      if (length > 1024 && sum < 2n ** 64n / 1024n) return length;
    }
    return 4096;
  }
  const first = lengthFrom(0);
  const mac = createHmac('sha256', format.derive(secret, 'chunk name')).update(bytes.subarray(0, first)).digest('hex');
  assert.ok(page.includes(`chunk lengths:  ${first},${lengthFrom(first)}\nchunk 0 name:   ${mac.slice(0, 48)}\n`));
});

test('the reader agrees with the vectors on the page', () => {
  const page = fs.readFileSync(new URL('../../docs/format.md', import.meta.url), 'utf8');
  const text = (name) => new RegExp(`^${name}: +(\\S+)$`, 'm').exec(page)[1];
  const bytes = (name) => Buffer.from(text(name), 'hex');
  const stripe = { L: Buffer.alloc(32, 3), iv: Buffer.alloc(32, 4), k: 2, n: 3 };

  assert.deepEqual(format.readValue(bytes('value')), [1, -300, null, '\u00e9', Buffer.of(255), []]);
  const label = format.parseLabel(bytes('label'), 'The vector');
  const [id, salt] = [Buffer.alloc(16, 1), Buffer.alloc(16, 2)];
  assert.deepEqual(label, { id, salt, memoryKiB: 8, passes: 1, unitBytes: 4096 });
  const secretKey = format.secretKeyOf('cafe\u0301', label);
  assert.equal(format.hex(secretKey), text('secret key'));
  assert.deepEqual(format.secretKeyOf(text('recovery key'), label), stripe.L);
  assert.equal(
    Buffer.from(format.openBoxFor(format.derive(secretKey, 'unwrap'), bytes('boxFor'))).toString(),
    'scarfs',
  );
  assert.equal(format.hex(format.pinOf(format.derive(secretKey, 'anchors'), 0, 1, id).token), text('anchor 1 token'));
  assert.equal(format.hex(format.derive(stripe.L, 'draw', format.u64(7))), text('drawn seed'));
  assert.equal(format.hex(format.tokensOf(stripe)[2]), text('token 2'));
  assert.equal(format.nameOf(bytes('token 2')), text('name 2'));
  assert.equal(Buffer.from(format.unmask(stripe.L, 13, bytes('masked piece'))).toString(), 'scarfs');

  // The page has only digests of the units, so they are made here. Payload 2 is payload 0 / 2 + payload 1 / 3.
  const data = Buffer.alloc(2 * 4080).map((_, at) => (at < 5000 ? at % 251 : 0));
  const double = (byte) => (byte << 1) ^ (byte & 128 ? 0x11d : 0);
  const all = Array.from({ length: 256 }, (_, byte) => byte);
  const [doubles, triples] = [all.map(double), all.map((byte) => double(byte) ^ byte)];
  const parity = data.subarray(0, 4080).map((byte, at) => doubles.indexOf(byte) ^ triples.indexOf(data[4080 + at]));
  const found = [data.subarray(0, 4080), data.subarray(4080), parity].map((payload, index) => {
    const key = format.derive(stripe.L, 'unit', [...stripe.iv, 2, 3, index]);
    const cipher = createCipheriv('aes-256-gcm', key, Buffer.alloc(12));
    const unit = Buffer.concat([cipher.update(payload), cipher.final(), cipher.getAuthTag()]);
    assert.equal(sha256(unit), text(`unit ${index} SHA-256`));
    return { index, payload: format.openUnit(stripe, index, unit) };
  });
  for (const lost of found) assert.deepEqual(format.decodeStripe(2, found.filter((f) => f !== lost).reverse()), data);
});

// Each `sync` of a file makes a head, and it takes 32 of them to need a marker.
const FILL = `cd "$1"
  mkdir -p deep/er empty many
  for i in {1..150}; do echo "small file $i" > "many/$i"; done
  head -c 70001 /dev/urandom > large
  head -c 3000 /dev/urandom > deep/packed
  printf start > sparse; printf middle | dd of=sparse bs=1 seek=1000000 status=none; truncate -s 3000000 sparse
  echo bytes > $'caf\\xe9 \\xff'; ln -s $'../caf\\xe9 \\xff' deep/symlink; ln -s /nowhere dangling
  ln large deep/er/hard; : > nothing; echo doomed > doomed
  chmod 4750 large; chmod 400 deep/packed; chmod 1550 deep/er
  touch -d '1960-01-01 00:00:00.25' nothing; touch -h -d '2001-02-03 04:05:06.789012' dangling empty
  for i in {1..34}; do echo "$i" >> log; sync log; done`;

const CHANGE = `cd "$1"
  head -c 9000 /dev/urandom | dd of=large bs=9000 seek=20001 oflag=seek_bytes conv=notrunc status=none
  chmod 600 deep/packed; printf patch | dd of=deep/packed bs=1 seek=1001 conv=notrunc status=none
  truncate -s 5 many/2; truncate -s 20 many/2
  rm doomed many/1; mv many/3 deep/moved; echo new > new`;

/** Names, types, modes, owners, times to the microsecond, sizes, link counts, targets and content. */
function describeTree(folder) {
  const script = `cd "$1"; export LC_ALL=C
    { find . -path ./.snapshots -prune -o -type d -printf '%p %m %U:%G %T@\\n' -o -printf '%p %y %m %U:%G %T@ %s %n %l\\n'
      find . -path ./.snapshots -prune -o -type f -exec sha256sum {} +
    } | sed -E 's/(\\.[0-9]{6})[0-9]{4}/\\1/' | sort | cat -v`;
  return shell(script, folder);
}

describe('a 3-of-5 volume made on a real mount', () => {
  const volume = prepareVolume({ after });
  const at = (...names) => join(volume.root, ...names);
  const pick = (...indexes) => indexes.map((index) => volume.stores[index]);
  const read = (secretFile, ...args) => run(process.execPath, [READER, '--passphrase-file', secretFile, ...args]);
  const expected = {};

  function open() {
    const stores = pick(0, 1, 2).map(reader.openStore);
    const masterKeys = reader.findMasterKeys(stores, format.secretKeyOf(PASSPHRASE, stores[0]));
    const cut = reader.findNewestCut(stores, masterKeys);
    return { stores, masterKeys, cut, keyList: reader.readKeyList(stores, cut) };
  }

  async function expectRefusal(pattern, secretFile, ...args) {
    const { stderr } = expectStatus(await read(secretFile, at('refused'), ...args), 1);
    assert.match(stderr, /^read-volume: [^\n]+\n$/);
    assert.match(stderr, pattern);
    assert.equal(fs.existsSync(at('refused')), false);
  }

  before(async () => {
    await volume.init('--unit-size', '4K');
    await volume.mount('--fsync', 'pool', '--rekey', 'off');
    await shell(FILL, volume.mountPoint);
    await volume.ok('snapshot', 'create', 'monday');
    expected.monday = await describeTree(volume.mountPoint);
    await shell(CHANGE, volume.mountPoint);
    expected.live = await describeTree(volume.mountPoint);
    await volume.unmount();
  });

  test('needs markers, a blob of several stripes, packs and pieces that were cut', () => {
    const { stores, masterKeys, cut, keyList } = open();
    assert.ok(reader.readTrail(stores[0], format.derive(masterKeys[0], 'heads'), 5).some(({ number }) => number > 32));
    assert.ok(cut[3].some(([, , , k, , , sizeBytes]) => sizeBytes > k * 4080));
    assert.deepEqual(new Set(keyList.stripes.map(({ role }) => role)), new Set([0, 1]));
    assert.ok(keyList.extents.some(({ skipBytes }) => skipBytes > 16));
  });

  test('gives its live tree to the passphrase and three stores', async () => {
    expectStatus(await read(volume.passphraseFile, at('live'), ...pick(4, 0, 3)));
    assert.equal(await describeTree(at('live')), expected.live);
    assert.equal(fs.statSync(at('live/large')).ino, fs.statSync(at('live/deep/er/hard')).ino);
    assert.ok(fs.statSync(at('live/sparse')).blocks * 512 < 1_000_000);
  });

  // Only one choice of three stores reads a stripe without parity, and this test and the last choose differently.
  test('gives its snapshot to the recovery key and three others', async () => {
    fs.writeFileSync(at('recovery key'), `${volume.recoveryKey}\n`);
    expectStatus(await read(at('recovery key'), '--snapshot', 'monday', at('monday'), ...pick(2, 4, 1)));
    assert.equal(await describeTree(at('monday')), expected.monday);
    assert.notEqual(expected.monday, expected.live);
  });

  test('is refused with one message that names the cause', async () => {
    fs.writeFileSync(at('wrong'), 'wrong horse\n');
    const label = fs.readFileSync(join(volume.stores[0], 'label'));
    label.writeUInt16BE(3, 6);
    label.write(sha256(label.subarray(0, 52)), 52, 'hex');
    fs.mkdirSync(at('newer'));
    fs.writeFileSync(at('newer/label'), label);
    await Promise.all([
      expectRefusal(/Wrong passphrase/, at('wrong'), ...pick(0, 1, 2)),
      expectRefusal(/Too few stores.* 2 of the 3/, volume.passphraseFile, ...pick(0, 1, 1)),
      expectRefusal(/has format 3/, volume.passphraseFile, ...pick(1, 2, 3), at('newer')),
      expectRefusal(/no snapshot named friday.*monday/, volume.passphraseFile, '--snapshot=friday', ...pick(0, 1, 2)),
    ]);
  });

  test('has nothing written outside the destination, and no file restored in part', () => {
    const { stores, keyList } = open();
    const named = (name) => keyList.entries.find((entry) => entry.died === 0 && String(entry.name) === name);
    const entry = (name, like) => ({ ...named(like), parent: 1, name: Buffer.from(name) });
    keyList.inodes.find(({ ino }) => ino === named('dangling').ino).body = Buffer.from(at('jail'));
    const lost = keyList.extents.findLast(({ ino, died }) => ino === named('large').ino && died === 0);
    keyList.stripes.find(({ id }) => id === lost.stripe).iv = Buffer.alloc(32);
    const bad = [entry('../out', 'new'), entry('..', 'deep'), entry('link/out', 'new'), entry('link', 'deep')];
    keyList.entries = [entry('link', 'dangling'), ...bad, named('large'), named('new')];

    const dest = at('jail/dest');
    assert.equal(reader.restore(stores, reader.selectTree(keyList), dest).length, bad.length + 1);
    assert.deepEqual(fs.readdirSync(at('jail')), ['dest']);
    assert.deepEqual(fs.readdirSync(dest).sort(), ['link', 'new']);
    assert.throws(() => reader.restore(stores, reader.selectTree(keyList), dest), /is not empty/);
  });
});

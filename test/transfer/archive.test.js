import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { formatCapability, parseCapability } from '../../dist/src/codec/capability.js';
import { ScarfsError } from '../../dist/src/errors.js';
import { decodePiece, encodePiece } from '../../dist/src/shares/pieces.js';
import { encodeRecord, readArchive, writeArchive } from '../../dist/src/transfer/archive.js';
import { Tally } from '../../dist/src/transfer/items.js';
import { writeLocalTree } from '../../dist/src/transfer/local-sink.js';
import { publicAddress } from '../../dist/src/transfer/public-address.js';
import { System } from '../../dist/src/transfer/system.js';
import { shell } from '../support/run-cli.js';

const [DIR, FILE, LINK, FIFO, DEVICE] = [0o040755, 0o100644, 0o120777, 0o010644, 0o020666];
const SEEDED = { seed: 7, numRuns: 200 };
const bytes = (text) => Buffer.from(text);
const END = [0];
const chunk = (offset, text) => [2, offset, bytes(text)];

function item(depth, name, mode, { size = 0, target = '', linkId = 0, repeats = 0, xattrs = [] } = {}) {
  return [1, depth, bytes(name), mode, 1000, 5, size, bytes(target), linkId, repeats, xattrs.map(bytes)];
}

const file = (depth, name, more, mode = FILE) => [item(depth, name, mode, { size: 4, ...more }), chunk(0, 'evil'), END];
const archive = (...records) => Buffer.concat([['scarfs archive', 1], ...records, END].map(encodeRecord));
const tree = (...records) => archive(item(0, 'top', DIR), ...records);

async function* inParts(whole, sizeBytes = 1000) {
  for (let at = 0; at < whole.length; at += sizeBytes) yield whole.subarray(at, at + sizeBytes);
}

/** `outside` lies beside the destination, and `unpack` fails if anything but the destination has changed. */
function arena(t) {
  const root = fs.mkdtempSync(join(tmpdir(), 'scarfs-'));
  t.after(() => shell('chmod -R u+rwX "$1"; rm -rf "$1"', root));
  const [outside, dest] = [join(root, 'outside'), join(root, 'dest')];
  fs.mkdirSync(outside);
  fs.writeFileSync(join(outside, 'victim'), 'safe');
  const state = () => [
    fs.readdirSync(root).filter((name) => name !== 'dest'),
    [outside, join(outside, 'victim')].map((path) => fs.statSync(path, { bigint: true }).ctimeNs),
  ];
  const before = state();
  async function unpack(whole, system = System.load()) {
    fs.rmSync(dest, { recursive: true, force: true });
    const tally = new Tally('', {});
    try {
      await writeLocalTree(readArchive(inParts(whole)), { destination: bytes(dest), top: bytes(''), system }, tally);
      return tally.finish();
    } finally {
      assert.deepEqual(state(), before);
    }
  }
  return { outside, dest, unpack };
}

test('crafted archives are refused', async (t) => {
  const { outside, dest, unpack } = arena(t);
  const crafted = {
    ...Object.fromEntries(
      ['..', '.', '', '../outside/victim', `${outside}/victim`, 'a\0b', 'x'.repeat(256)].flatMap((name) => [
        [`a file named ${name}`, tree(...file(1, name))],
        [`a folder named ${name}`, tree(item(1, name, DIR), ...file(2, 'victim'))],
        [`a lone file named ${name}`, archive(...file(0, name))],
      ]),
    ),
    'a child of a symlink': tree(item(1, 's', LINK, { target: outside }), ...file(2, 'victim')),
    'a child of a top symlink': archive(item(0, 's', LINK, { target: outside }), ...file(1, 'victim')),
    'a second top': tree(...file(0, 'outside')),
    'a device': tree(item(1, 'null', DEVICE)),
    'a link to nothing': tree(item(1, 'l', FILE, { linkId: 1, repeats: 1 })),
    'a link to a folder': tree(item(1, 'd', DIR, { linkId: 1 })),
    'too much data': tree(item(1, 'f', FILE, { size: 3 }), chunk(0, 'evil'), END),
    'data out of order': tree(item(1, 'f', FILE, { size: 9 }), chunk(4, 'evil'), chunk(0, 'evil'), END),
    'a huge file': tree(item(1, 'f', FILE, { size: 2 ** 53 - 1 }), END),
    'a huge target': tree(item(1, 's', LINK, { target: 'x'.repeat(4096) })),
    'a huge record': Buffer.concat([tree().subarray(0, -7), Buffer.of(255, 255, 255, 255)]),
    'a file cut short': tree(item(1, 'f', FILE, { size: 9 }), chunk(0, 'evil')).subarray(0, -7),
    'bytes after the end': Buffer.concat([tree(), bytes('x')]),
    nothing: archive(),
  };
  for (const [what, whole] of Object.entries(crafted)) {
    await assert.rejects(unpack(whole), { kind: 'damaged' }, what);
    const left = fs.lstatSync(dest, { throwIfNoEntry: false })?.isDirectory() ? fs.readdirSync(dest) : [];
    assert.deepEqual(
      left.filter((name) => name !== 's'),
      [],
      what,
    );
  }
  await assert.rejects(unpack(encodeRecord(['scarfs archive', 2])), { kind: 'newer-format' });
});

test('a name that is used twice never leads through a symlink', async (t) => {
  const { outside, dest, unpack } = arena(t);
  const { failed } = await unpack(
    tree(
      item(1, 'd', LINK, { target: outside }),
      item(1, 'd', DIR),
      ...file(2, 'victim'),
      item(1, 'f', LINK, { target: `${outside}/victim`, linkId: 1 }),
      ...file(1, 'f'),
      item(1, 'f', FIFO),
      item(1, 'hard', FILE, { size: 4, linkId: 1, repeats: 1 }),
      ...file(1, 'hard'),
      item(1, 'closed', 0o040000),
      ...file(2, 'first', { linkId: 2 }),
      item(1, 'closed', LINK, { target: outside }),
      item(1, 'second', FILE, { size: 4, linkId: 2, repeats: 1 }),
    ),
  );
  assert.deepEqual(
    failed.map(({ path }) => path),
    ['d', 'f', 'f', 'hard', 'closed'],
  );
  assert.ok(fs.lstatSync(join(dest, 'hard')).isSymbolicLink());
  assert.equal(fs.statSync(join(dest, 'second')).nlink, 2);
  assert.equal(fs.statSync(join(dest, 'closed')).mode, 0o040000);
});

test('nothing that grants a right is made', async (t) => {
  const { dest, unpack } = arena(t);
  const xattrs = ['trusted.a', '1', 'security.a', '2', 'system.posix_acl_access', '3', 'user.a', '4'];
  assert.deepEqual((await unpack(tree(...file(1, 'f', { xattrs }, 0o106755)))).warnings, []);
  assert.equal(fs.statSync(join(dest, 'f')).mode, 0o100755);
  assert.equal(await shell('cd "$1"; getfattr -d -m - f | grep -v selinux', dest), '# file: f\nuser.a="4"\n\n');
});

test('without the addon, files are written and the loss is told', async (t) => {
  const { dest, unpack } = arena(t);
  const { warnings, failed } = await unpack(tree(...file(1, 'f'), item(1, 'pipe', FIFO)), null);
  assert.match(warnings.join(), /addon is not built/);
  assert.deepEqual(
    failed.map(({ path }) => path),
    ['pipe'],
  );
  assert.equal(fs.statSync(join(dest, 'f')).mtimeMs, 1_000_000);
});

async function parse(whole, partBytes) {
  const items = [];
  for await (const { content, ...one } of readArchive(inParts(whole, partBytes))) {
    const chunks = [];
    if (!one.repeats) for await (const part of content()) chunks.push(part);
    items.push({ ...one, chunks });
  }
  return items;
}

const buffers = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array));
const NODE = fc.record({
  up: fc.nat(3),
  name: buffers({ min: 48, minLength: 1, maxLength: 255 }),
  mode: fc.constantFrom(DIR, FILE, LINK, FIFO),
  mtime: fc.record({ s: fc.maxSafeInteger(), ns: fc.nat(999_999_999) }, { noNullPrototype: true }),
  runs: fc.array(fc.tuple(fc.nat(), buffers({ minLength: 1 })), { maxLength: 3 }),
  value: buffers(),
});
const TREE = fc.array(NODE, { minLength: 1 }).map((nodes) => {
  let deepest = 0;
  return nodes.map(({ up, name, mtime, runs, value, mode: wanted }, index) => {
    const [depth, mode] = index === 0 ? [0, DIR] : [Math.max(1, deepest - up), wanted];
    deepest = depth + (mode === DIR ? 1 : 0);
    let sizeBytes = 0;
    const chunks = (mode === FILE ? runs : []).map(([gap, data]) => {
      sizeBytes += gap + data.length;
      return { offset: sizeBytes - data.length, bytes: data };
    });
    const fixed = { linkId: 0, repeats: false, owner: null, rdev: 0, atime: mtime, xattrs: [[bytes('user.x'), value]] };
    return { depth, name, mode, mtime, sizeBytes, chunks, target: mode === LINK ? name : bytes(''), ...fixed };
  });
});

async function encode(items) {
  const parts = [];
  for await (const part of writeArchive(items.map((one) => ({ ...one, content: () => one.chunks })))) parts.push(part);
  return Buffer.concat(parts);
}

test('an archive reads back as it was written, however it is cut up', () =>
  fc.assert(
    fc.asyncProperty(TREE, fc.integer({ min: 1, max: 300 }), async (items, partBytes) => {
      assert.deepEqual(await parse(await encode(items), partBytes), items);
    }),
    { ...SEEDED, numRuns: 60 },
  ));

test('a changed archive gives valid items or a ScarfsError', () =>
  fc.assert(
    fc.asyncProperty(
      TREE,
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 }),
      async (items, changes) => {
        const whole = await encode(items);
        for (const [at, value] of changes) whole[at % whole.length] = value;
        const read = await parse(whole).catch((error) => assert.ok(error instanceof ScarfsError, error.stack));
        for (const { name, mode } of read ?? []) {
          assert.doesNotMatch(name.toString('latin1'), /^\.\.?$|[/\0]/);
          assert.equal(mode & 0o6000, 0);
        }
      },
    ),
    SEEDED,
  ));

const STORE = fc.record(
  { address: fc.string(), credentials: fc.dictionary(fc.string(), fc.string(), { minKeys: 1, noNullPrototype: true }) },
  { requiredKeys: ['address'], noNullPrototype: true },
);
const CAPABILITY = fc.record(
  { key: buffers({ minLength: 32, maxLength: 32 }), stores: fc.array(STORE) },
  { noNullPrototype: true },
);

test('a capability reads back, also when wrapped, and any typo is caught', () => {
  const property = fc.property(
    CAPABILITY,
    fc.nat(),
    fc.constantFrom('', 'A', 'z', '-', '=', 'AB'),
    (capability, seed, typo) => {
      const text = formatCapability(capability);
      assert.deepEqual(parseCapability(`${text.replace(/.{20}/g, '$&\r\n')}\n`), capability);
      const at = seed % text.length;
      const wrong = text.slice(0, at) + typo + text.slice(at + 1);
      if (wrong !== text) assert.throws(() => parseCapability(wrong), ScarfsError);
    },
  );
  fc.assert(property, SEEDED);
  assert.throws(() => parseCapability('scarfs-share-2.abc'), { kind: 'newer-format' });
});

test('addresses that are secrets, and the names of profiles, stay out of a capability', () => {
  const secret = `${'a'.repeat(64)}@${'b'.repeat(64)}?bootstrap=127.0.0.1:1`;
  const addresses = [`peer://${secret}`, `swarm://${secret}`, '/a@b', 'table:///t', 's3://b/p?pr%6ffile=me&region=r'];
  assert.deepEqual(addresses.map(publicAddress), [null, null, '/a@b', 'table:///t', 's3://b/p?region=r']);
});

test('a piece of an index must fit its stripe', () => {
  const piece = { locationKey: Buffer.alloc(32, 1), iv: Buffer.alloc(32, 2), k: 3, n: 5, at: 40, length: 12_200 };
  assert.deepEqual(decodePiece(encodePiece(piece), 4096), piece);
  for (const wrong of [{ k: 0 }, { k: 6 }, { n: 65 }, { length: 0 }, { at: 41 }])
    assert.throws(() => decodePiece(encodePiece({ ...piece, ...wrong }), 4096), { kind: 'damaged' });
});

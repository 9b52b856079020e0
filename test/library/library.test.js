import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import * as library from '../../dist/src/index.js';
import { MemoryStore } from '../support/memory-store.js';
import { expectStatus, run, shell } from '../support/run-cli.js';

const { createVolume, openVolume, recoverVolume, FsError } = library;
const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const QUICK = { passphrase: 'open sesame', kdfCost: { memoryKiB: 8, passes: 1 }, unitSizeBytes: 16_384 };

async function opened(t) {
  const root = mkdtempSync(join(tmpdir(), 'scarfs-'));
  const stores = new Map(['a', 'b', 'c', 'd', 'e'].map((name) => [`mine://${name}`, new MemoryStore()]));
  const options = { ...QUICK, home: join(root, 'home'), openStore: ({ address }) => stores.get(address) };
  const { recoveryKey } = await createVolume({ ...options, stores: [...stores.keys()] });
  const volume = await openVolume(options);
  t.after(() => volume.close().finally(() => rmSync(root, { recursive: true })));
  return { root, stores, options, recoveryKey, volume };
}

test('the surface is what was promised', () => {
  const names = 'FsError ScarfsError StoreError createVolume objectName openVolume recoverVolume';
  assert.equal(Object.keys(library).join(' '), names);
});

test("files written to stores of one's own come back from k of them and the recovery key", async (t) => {
  const { root, stores, options, recoveryKey, volume } = await opened(t);
  const large = randomBytes(2_500_000);
  const odd = Buffer.from('a/b/\xff', 'latin1');
  await volume.mkdir('a/b', { recursive: true });
  await volume.writeFile('a/draft', Readable.from([large.subarray(0, 7), large.subarray(7)]), { mode: 0o600 });
  await volume.rename('a/draft', '/a/large');
  await volume.writeFile(odd, 'caf\u00e9');
  assert.deepEqual(await volume.close(), { outcome: 'synced', problem: null });
  await assert.rejects(volume.stat('/'), { kind: 'usage', message: /closed/ });

  for (const address of ['mine://a', 'mine://c']) stores.get(address).fault = 'unavailable';
  const elsewhere = { home: join(root, 'other'), openStore: options.openStore, recoveryKey };
  const { missingStores } = await recoverVolume({ ...elsewhere, stores: ['mine://e', 'mine://b', 'mine://d'] });
  assert.deepEqual(missingStores.sort(), ['mine://a', 'mine://c']);
  const again = await openVolume({ ...elsewhere, access: 'read' });
  try {
    assert.deepEqual(await again.readFile('a/large'), large);
    assert.deepEqual(await buffer(again.readStream('a/large', { start: 5, end: 2e6 })), large.subarray(5, 2e6));
    const { type, mode, sizeBytes } = await again.stat('a/large');
    assert.deepEqual([type, mode, sizeBytes], ['file', 0o600, large.length]);
    assert.deepEqual(
      (await again.readdir('a/b')).map(({ nameBytes }) => [...nameBytes]),
      [[0xff]],
    );
    assert.equal(String(await again.readFile(odd)), 'caf\u00e9');
    await assert.rejects(again.writeFile('x', ''), { code: 'EROFS' });
  } finally {
    await again.close();
  }
});

test('a write that fails leaves the old file, and a reader keeps the file that it opened', async (t) => {
  const { volume } = await opened(t);
  const old = randomBytes(1_500_000);
  await volume.writeFile('f', old, { mode: 0o640 });
  async function* failing() {
    yield randomBytes(200_000);
    throw new Error('the source broke');
  }
  await assert.rejects(volume.writeFile('f', failing()), /the source broke/);
  assert.deepEqual(
    (await volume.readdir('/')).map(({ name }) => name),
    ['f'],
  );
  const parts = [];
  for await (const part of volume.readStream('f')) {
    parts.push(part);
    await volume.writeFile('f', 'new');
    await volume.sync();
  }
  assert.deepEqual(Buffer.concat(parts), old);
  assert.equal(String(await volume.readFile('f')), 'new');
  assert.equal((await volume.stat('f')).mode, 0o640);
});

test('bad requests get a code or a kind, and change nothing', async (t) => {
  const { volume, options } = await opened(t);
  await volume.mkdir('d');
  for (let index = 0; index < 300; index++) await volume.writeFile(`d/${index}`, 'x');
  const refusals = [
    ['ENOENT', () => volume.readFile('nothing')],
    ['ENOENT', () => volume.mkdir('no/parent')],
    ['ENOENT', () => volume.remove('nothing')],
    ['EISDIR', () => volume.readFile('d')],
    ['EISDIR', () => volume.writeFile('d', '')],
    ['EEXIST', () => volume.mkdir('d')],
    ['ENOTDIR', () => volume.writeFile('d/0/x', '')],
    ['ENOTDIR', () => volume.readdir('d/0')],
    ['ENOTEMPTY', () => volume.remove('d')],
    ['EINVAL', () => volume.remove('/', { recursive: true })],
    ['EINVAL', () => volume.rename('d', 'd/inside')],
    ['EINVAL', () => volume.writeFile('d/0', '', { mode: 0o170000 })],
    ['EINVAL', () => volume.writeFile('zero\0byte', '')],
    ['EINVAL', () => buffer(volume.readStream('d/0', { start: -1 }))],
    ['EROFS', () => volume.writeFile('.snapshots/x', '')],
  ];
  for (const [code, call] of refusals)
    await assert.rejects(call, (error) => error instanceof FsError && error.code === code, `${call}`);
  await assert.rejects(volume.writeFile('d/0', [1, 2]), TypeError);
  assert.equal((await volume.readdir('d')).length, 300);
  assert.equal(String(await volume.readFile('d/0')), 'x');
  await assert.rejects(openVolume(options), { kind: 'busy' });
  await volume.remove('d', { recursive: true });
  assert.deepEqual(await volume.readdir('/'), []);
  await volume.close();
  await assert.rejects(openVolume({ ...options, passphrase: 'wrong' }), { kind: 'wrong-passphrase' });
  await assert.rejects(openVolume({ home: options.home }), { kind: 'usage' });
});

const CONSUMER = `
import { createVolume, objectName, openVolume, ScarfsError, type Store, StoreError, type Volume } from 'scarfs';

function mapStore(): Store {
  const objects = new Map<string, Buffer>();
  let label: Buffer | null = null;
  return {
    readLabel: async () => label,
    writeLabel: async (bytes) => void (label = Buffer.from(bytes)),
    deleteLabel: async () => void (label = null),
    async put(token, unit) {
      if (objects.size > 1000) throw new StoreError('full', 'The map is full.');
      objects.set(objectName(token), Buffer.from(unit));
    },
    get: async (token, into) => (objects.get(objectName(token))?.copy(into) ? 'found' : 'absent'),
    async delete(tokens) {
      for (const token of tokens) objects.delete(objectName(token));
    },
    flush: async () => {},
    space: async () => null,
    close: async () => {},
  };
}

const mine = mapStore();
const options = { home: 'home', passphrase: 'p', openStore: ({ address }: { address: string }) => (address === 'map://a' ? mine : undefined) };
await createVolume({ ...options, stores: ['map://a', 'folder'], kdfCost: { memoryKiB: 8, passes: 1 } });
const volume: Volume = await openVolume(options);
await volume.writeFile('hello', 'world');
console.log(String(await volume.readFile('hello')), (await volume.close()).outcome);
// @ts-expect-error A secret is needed.
await openVolume({ home: 'home' }).catch((error: unknown) => console.log(error instanceof ScarfsError && error.kind));
process.on('beforeExit', () => console.log('ended by itself'));
`;

test('a strict consumer compiles against the packed tarball, runs, and ends by itself', async (t) => {
  const root = mkdtempSync(join(tmpdir(), 'scarfs-'));
  t.after(() => rmSync(root, { recursive: true }));
  // npm runs `prepare` whatever it is told, so it packs a copy that has no scripts.
  const install = `
    mkdir -p "$2/copy" "$2/node_modules/scarfs"; cd "$2/copy"
    cp -r "$1/dist" "$1/package.json" .; npm pkg delete scripts --no-update-notifier
    tar xzf "$(npm pack --offline --silent --no-update-notifier)" --strip-components=1 -C ../node_modules/scarfs
    cd ../node_modules; ln -s "$1/node_modules/@types" .; ln -s "$1/node_modules" scarfs/node_modules`;
  await shell(install, CHECKOUT, root);
  const strict = { strict: true, exactOptionalPropertyTypes: true, skipLibCheck: false };
  const compilerOptions = { ...strict, module: 'nodenext', target: 'es2022', lib: ['es2022'], types: ['node'] };
  writeFileSync(join(root, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['main.mts'] }));
  writeFileSync(join(root, 'main.mts'), CONSUMER);
  expectStatus(await run(join(CHECKOUT, 'node_modules/.bin/tsc'), [], { cwd: root }));
  const { stdout } = expectStatus(await run(process.execPath, ['main.mjs'], { cwd: root }));
  assert.equal(stdout, 'world synced\nusage\nended by itself\n');
});

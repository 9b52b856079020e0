import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import Sqlite from 'better-sqlite3-multiple-ciphers';
import { seal } from '../../dist/src/codec/box.js';
import { parseCapability } from '../../dist/src/codec/capability.js';
import { keyListKey, pinSecrets } from '../../dist/src/codec/keys.js';
import { resolvePath } from '../../dist/src/files/paths.js';
import { unlockKeyFile } from '../../dist/src/home/key-file.js';
import { headTrail } from '../../dist/src/replica/head.js';
import { fetchShare } from '../../dist/src/transfer/fetching.js';
import { openDrive, recoverDrive } from '../../dist/src/volume/drive.js';
import { objectName } from '../../dist/stores/store.js';
import { expectStatus, run } from '../support/run-cli.js';
import { FIXTURES, IN_POOL, IN_SNAPSHOT, MTIME, PASSPHRASE, readTree, STORES, thaw } from './frozen.js';

async function assertWhole(drive, live) {
  const { fileSystem } = drive;
  assert.deepEqual(await readTree(fileSystem), live);
  assert.deepEqual(await readTree(fileSystem, resolvePath(fileSystem, '.snapshots/first')), IN_SNAPSHOT);
  const { ino, mode, uid, gid, nlink, mtime } = resolvePath(fileSystem, 'docs/small');
  assert.deepEqual([mode, uid, gid, nlink, mtime], [0o104640, 1234, 5678, 2, MTIME]);
  assert.equal(resolvePath(fileSystem, 'hard link').ino, ino);
  assert.deepEqual(fileSystem.getxattr(ino, Buffer.from('user.colour')), Buffer.of(0, 255));
  assert.equal(resolvePath(fileSystem, 'sparse').usedBytes, 50);
}

async function assertShare({ folder, options, printed }, name) {
  const stores = STORES.slice(1).map((address) => ({ address }));
  const destination = Buffer.from(join(folder, name));
  await fetchShare({ ...options, key: parseCapability(printed.capability).key, stores, destination });
  assert.deepEqual(readFileSync(join(folder, name, 'small')), IN_POOL['docs/small']);
}

async function withDrive(options, use) {
  const drive = await openDrive(options);
  await use(drive).finally(() => drive.close());
}

for (const [fixture, { inPool, inHome }] of Object.entries(FIXTURES)) {
  test(`${fixture}: the home opens whole, with what only its journal has, and can be written to`, async (t) => {
    const frozen = thaw(t, fixture);
    await assertShare(frozen, 'before');
    await withDrive({ ...frozen.options, access: 'take-over' }, async (drive) => {
      await assertWhole(drive, inHome);
      assert.equal((await drive.rekey({ all: true, master: true })).waiting, 0);
      assert.equal((await drive.sync()).outcome, 'synced');
      const { health, unknownObjects } = await drive.scrub({});
      assert.deepEqual([health, unknownObjects], ['safe', 0]);
    });
    await withDrive(frozen.options, (drive) => assertWhole(drive, inHome));
    await assertShare(frozen, 'after');
  });

  for (const lost of STORES) {
    test(`${fixture}: the pool is recovered without ${lost}`, async (t) => {
      const { folder, options, printed } = thaw(t, fixture);
      for (const name of ['home', lost]) rmSync(join(folder, name), { recursive: true });
      const secret = lost === STORES[0] ? { recoveryKey: printed.recoveryKey } : options.secret;
      await recoverDrive({ ...options, secret, stores: STORES.map((address) => ({ address })) });
      await withDrive({ ...options, access: 'read' }, (drive) => assertWhole(drive, inPool));
    });
  }

  test(`${fixture}: the reader made from the format page restores the pool`, async (t) => {
    const { folder } = thaw(t, fixture);
    writeFileSync(join(folder, 'passphrase'), PASSPHRASE);
    const reader = fileURLToPath(new URL('../../scripts/read-volume.js', import.meta.url));
    const args = [reader, '--passphrase-file', 'passphrase', 'restored', ...STORES.slice(1)];
    expectStatus(await run(process.execPath, args, { cwd: folder }));
    for (const [path, bytes] of Object.entries(inPool).filter(([, found]) => Buffer.isBuffer(found))) {
      assert.deepEqual(readFileSync(Buffer.from(join(folder, 'restored', path), 'latin1')), bytes, path);
    }
  });
}

function digests(folder) {
  const paths = readdirSync(folder, { recursive: true }).filter((path) => statSync(join(folder, path)).isFile());
  const digest = (path) =>
    createHash('sha256')
      .update(readFileSync(join(folder, path)))
      .digest('hex');
  return paths.filter((path) => path !== 'lock').map((path) => `${path} ${digest(path)}`);
}

function edit(path, change) {
  const bytes = readFileSync(path);
  writeFileSync(path, change(bytes) ?? bytes);
}

const masterKeyOf = async ({ home, secret }) =>
  (await unlockKeyFile(readFileSync(join(home, 'key')), secret)).masterKeys[0];

/** Each raises one structure's version beyond the latest, and says which folders must then stay as they are. */
const FROM_THE_FUTURE = {
  async 'key file'(_, { home }) {
    edit(join(home, 'key'), (bytes) => {
      bytes[3] = 3;
      createHash('sha256')
        .update(bytes.subarray(0, -8))
        .digest()
        .copy(bytes, bytes.length - 8);
    });
    return ['home', ...STORES];
  },
  async 'key-list'(_, options) {
    const database = new Sqlite(join(options.home, 'key-list'));
    database.exec(
      `PRAGMA key = 'raw:${keyListKey(await masterKeyOf(options)).toString('hex')}'; PRAGMA user_version = 3`,
    );
    database.close();
    return ['home', ...STORES];
  },
  async label(folder) {
    for (const store of STORES)
      edit(join(folder, store, 'label'), (bytes) => {
        bytes.writeUInt16BE(3, 6);
        createHash('sha256')
          .update(bytes.subarray(0, -4))
          .digest()
          .copy(bytes, bytes.length - 4);
      });
    return STORES;
  },
  async head(folder, options) {
    const storeId = readFileSync(join(folder, STORES[0], 'label')).subarray(8, 24);
    const { token, sealKey } = pinSecrets(headTrail(await masterKeyOf(options)).key, 0, 31, storeId);
    const anyUnit = readdirSync(join(folder, STORES[0])).find((name) => name !== 'label');
    const record = Buffer.alloc(statSync(join(folder, STORES[0], anyUnit)).size - 28);
    record.set([5, 1, 1, 3]);
    writeFileSync(join(folder, STORES[0], objectName(token)), seal(sealKey(), Buffer.alloc(12), record));
    return STORES;
  },
};

for (const [structure, raise] of Object.entries(FROM_THE_FUTURE)) {
  test(`a ${structure} of a later format is refused, and nothing is touched`, async (t) => {
    const { folder, options } = thaw(t);
    const kept = (await raise(folder, options)).map((name) => join(folder, name));
    const before = kept.map(digests);
    const refusal = { kind: 'newer-format', message: /has format 3.*Upgrade scarfs/ };
    await assert.rejects(openDrive({ ...options, access: 'take-over' }), refusal);
    if (kept.length === STORES.length) {
      const stores = STORES.map((address) => ({ address }));
      await assert.rejects(recoverDrive({ ...options, home: join(folder, 'new'), stores }), refusal);
    }
    assert.deepEqual(kept.map(digests), before);
  });
}

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { DirectoryStore } from '../../dist/stores/directory/directory-store.js';
import { loadDiskAddon, NativeDisk } from '../../dist/stores/directory/native-disk.js';
import { plainDisk } from '../../dist/stores/directory/plain-disk.js';
import { objectName } from '../../dist/stores/store.js';

const token = randomBytes(32);
const unit = randomBytes(4096);
const label = randomBytes(56);
const get = (store) => store.get(token, Buffer.alloc(unit.length));
const changes = (store) => [() => store.put(token, unit), () => store.delete([token]), () => store.flush()];

for (const [kind, disk] of [
  ['with the addon', new NativeDisk(loadDiskAddon())],
  ['without the addon', plainDisk],
]) {
  async function setUp(t) {
    const parent = fs.mkdtempSync(join(tmpdir(), 'scarfs-directory-'));
    t.after(() => fs.rmSync(parent, { recursive: true }));
    const path = join(parent, 'store');
    const store = new DirectoryStore(path, disk);
    await store.writeLabel(label);
    return { parent, path, store, unitPath: join(path, objectName(token)) };
  }

  describe(`a directory ${kind}`, { timeout: 60_000 }, () => {
    it('holds only units and the label, at one fixed time, and keeps no descriptor', async (t) => {
      const { path, store } = await setUp(t);
      await store.put(token, unit);
      await get(store);
      await store.flush();
      assert.deepEqual(fs.readdirSync(path).sort(), [objectName(token), 'label']);
      for (const name of fs.readdirSync(path)) {
        const { atimeMs, mtimeMs } = fs.statSync(join(path, name));
        assert.deepEqual([atimeMs, mtimeMs], [Date.UTC(2000, 0), Date.UTC(2000, 0)]);
      }
      for await (const _ of store.listing.names()) break;
      const links = fs.readdirSync('/proc/self/fd').map((fd) => `/proc/self/fd/${fd}`);
      const held = links.filter((link) => fs.existsSync(link) && fs.readlinkSync(link).startsWith(path));
      assert.deepEqual(held, []);
    });

    it('is unavailable while its folder is missing, and does not create it', async (t) => {
      const path = join((await setUp(t)).parent, 'missing');
      const store = new DirectoryStore(path, disk);
      assert.equal(await store.readLabel(), null);
      for (const call of [...changes(store), () => get(store), () => store.space()]) {
        await assert.rejects(call, { fault: 'unavailable', message: /is missing/ });
      }
      assert.ok(!fs.existsSync(path));
      fs.writeFileSync(path, '');
      await assert.rejects(store.writeLabel(label), { message: /not a folder/ });
    });

    for (const [what, contents] of [
      ['an empty folder', []],
      ['another store', ['label']],
    ]) {
      it(`leaves alone ${what} in its place, and carries on when its disk is back`, async (t) => {
        const { path, store } = await setUp(t);
        await store.put(token, unit);
        fs.renameSync(path, `${path}.away`);
        fs.mkdirSync(path);
        if (contents.length > 0) fs.writeFileSync(join(path, 'label'), randomBytes(56));
        else assert.equal(await store.readLabel(), null);
        for (const call of [...changes(store), () => get(store)]) {
          await assert.rejects(call, { fault: 'unavailable', message: /its label/ });
        }
        assert.deepEqual(fs.readdirSync(path), contents);
        fs.rmSync(path, { recursive: true });
        fs.renameSync(`${path}.away`, path);
        await store.flush();
        assert.equal(await get(store), 'found');
      });
    }

    for (const count of [0, 20]) {
      it(`fails a flush once if one of ${count + 1} new units has vanished`, async (t) => {
        const { store, unitPath } = await setUp(t);
        await Promise.all(Array.from({ length: count }, () => store.put(randomBytes(32), unit)));
        await store.put(token, unit);
        fs.rmSync(unitPath);
        await assert.rejects(store.flush(), { fault: 'unavailable', message: /lost units/ });
        await store.flush();
      });
    }

    for (const [what, plant] of Object.entries({
      FIFO: (path) => execFileSync('mkfifo', [path]),
      symlink: (path, victim) => fs.symlinkSync(victim, path),
      folder: (path) => fs.mkdirSync(path),
    })) {
      it(`takes a ${what} for damage, and replaces or deletes it`, async (t) => {
        const { parent, path, store, unitPath } = await setUp(t);
        const victim = join(parent, 'victim');
        fs.writeFileSync(victim, Buffer.alloc(unit.length));
        plant(unitPath, victim);
        assert.equal(await get(store), 'damaged');
        await store.delete([token]);
        assert.equal(await get(store), 'absent');
        plant(unitPath, victim);
        await store.put(token, unit);
        assert.deepEqual(fs.readFileSync(unitPath), unit);

        fs.rmSync(join(path, 'label'));
        plant(join(path, 'label'), victim);
        assert.deepEqual(await store.readLabel(), Buffer.alloc(0));
        plant(join(path, 'label.new'), victim);
        if (what !== 'folder') await store.writeLabel(label);
        assert.deepEqual(fs.readFileSync(victim), Buffer.alloc(unit.length));
      });
    }

    it('does not write through a hard link, nor read a long label whole', async (t) => {
      const { parent, path, store, unitPath } = await setUp(t);
      await store.put(token, unit);
      fs.linkSync(unitPath, join(parent, 'copy'));
      await store.put(token, randomBytes(4096));
      assert.deepEqual(fs.readFileSync(join(parent, 'copy')), unit);
      fs.truncateSync(join(path, 'label'), 2 ** 32);
      assert.equal((await store.readLabel()).length, 256);
    });

    it('lists and deletes nothing but units', async (t) => {
      const { parent, path, store } = await setUp(t);
      fs.writeFileSync(join(path, 'notes.txt'), '');
      fs.writeFileSync(join(parent, 'outside'), '');
      for await (const page of store.listing.names()) assert.fail(`listed ${page}`);
      await store.listing.deleteNames(['notes.txt', '../outside', 'label', '']);
      assert.equal(fs.readdirSync(parent, { recursive: true }).length, 4);
    });
  });
}

import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { eventually, shell } from '../support/run-cli.js';
import { startCaller } from './caller.js';
import { describeCases } from './cases.js';

const { O_RDONLY, O_RDWR, O_EXCL, S_IFCHR } = constants;
const [NO_REPLACE, WHITEOUT] = [1, 4];

async function countFiles(folder) {
  const { files, ffree } = await statfs(folder);
  return files - ffree;
}

describeCases('nodes without a name', 'kernel', {
  async 'whatever is held keeps answering, and is freed when it is let go'(os, { folder }) {
    const [O_PATH, before] = [await os.constant('O_PATH'), await countFiles(folder)];
    for (const name of ['folder', 'replaced', 'new']) await os.mkdir(name);
    await os.mkfifo('fifo');
    await os.put('file', 'content');
    await os.symlink('target', 'link');
    const flags = { folder: O_RDONLY, replaced: O_RDONLY, fifo: O_RDWR, file: O_PATH };
    const held = { link: await os.open('link', O_PATH | constants.O_NOFOLLOW) };
    for (const name of Object.keys(flags)) held[name] = await os.open(name, flags[name]);
    await os.rename('new', 'replaced');
    await shell('cd "$1"; rm -r ./*; seq 1100 | xargs touch; rm ./*', folder);
    for (const name of Object.keys(flags)) {
      await os.chmod(`/proc/self/fd/${held[name]}`, 0o700);
      const { mode, nlink } = await os.stat(held[name]);
      assert.deepEqual([mode & 0o777, nlink], [0o700, 0], name);
    }
    assert.equal((await os.stat(held.link)).size, 6);
    assert.equal(await os.get(`/proc/self/fd/${held.file}`), 'content');
    assert.deepEqual(await os.listdir(held.folder), []);
    await assert.rejects(os.linkOpen(held.file, 'again'), { code: 'ENOENT' });
    for (const fd of Object.values(held)) await os.close(fd);
    await eventually('all are freed', async () => (await countFiles(folder)) === before);
  },

  async 'O_TMPFILE makes a file that can be given a name'(os, { folder }) {
    const [flags, before] = [(await os.constant('O_TMPFILE')) | O_RDWR, await countFiles(folder)];
    await os.chown('.', 0, 77);
    await os.chmod('.', 0o2755);
    await os.utimens('.', [1, 0], [1, 0]);
    const [named, dropped] = [await os.open('.', flags, 0o666), await os.open('.', flags | O_EXCL)];
    for (const fd of [named, dropped]) await os.write(fd, 'content');
    assert.deepEqual(
      [(await os.stat(named)).nlink, await os.listdir('.'), (await os.stat('.')).mtime],
      [0, [], [1, 0]],
    );
    await os.linkOpen(named, 'file');
    await assert.rejects(os.linkOpen(dropped, 'other'), { code: 'ENOENT' });
    for (const fd of [named, dropped]) await os.close(fd);
    await eventually('the other is freed', async () => (await countFiles(folder)) === before + 1);
    return async (os) => {
      const { mode, nlink, gid } = await os.stat('file');
      assert.deepEqual([mode, nlink, gid, await os.get('file')], [0o100644, 1, 77, 'content']);
    };
  },

  async 'O_TMPFILE in a removed folder is not permitted'(os) {
    await os.mkdir('gone');
    const held = await os.open('gone', O_RDONLY);
    await os.rmdir('gone');
    await assert.rejects(os.open(`/proc/self/fd/${held}`, (await os.constant('O_TMPFILE')) | O_RDWR), {
      code: 'EPERM',
    });
    await os.close(held);
  },

  async 'RENAME_WHITEOUT leaves a whiteout'(os) {
    await os.put('a', 'moved');
    await os.put('b', 'replaced');
    await os.mkdir('folder');
    await assert.rejects(os.rename2('a', 'b', WHITEOUT | NO_REPLACE), { code: 'EEXIST' });
    await os.rename2('a', 'b', WHITEOUT);
    await os.rename2('folder', 'moved', WHITEOUT | NO_REPLACE);
    return async (os) => {
      for (const name of ['a', 'folder']) {
        const { mode, rdev, nlink } = await os.stat(name);
        assert.deepEqual([mode, rdev, nlink], [S_IFCHR, 0, 1]);
      }
      assert.deepEqual([await os.get('b'), await os.listdir('.')], ['moved', ['a', 'b', 'folder', 'moved']]);
    };
  },

  async "the drive can be overlayfs's upper layer"(_os, { folder }) {
    const inOverlay = (script) =>
      shell(
        `cd "$1"; mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work overlay merged
        trap 'cd "$1"; umount merged' EXIT; cd merged; ${script}`,
        folder,
      );
    const layers = 'cd "$1"; mkdir -p lower/d upper work merged; cd lower; echo old | tee a b c d/e; chmod 6777 a b';
    await shell(layers, folder);
    await inOverlay(`setpriv --reuid 1001 sh -c 'echo new >>a; truncate -s 2 b'; stat -c %a a b >modes
      mv b moved; rm -r c d; mkdir d`);
    return async () =>
      assert.equal(await inOverlay('ls -A . d; cat a modes'), '.:\na\nd\nmodes\nmoved\n\nd:\nold\nnew\n777\n777\n');
  },
});

test('what is held without a name neither stops a restore nor outlives a crash', async (t) => {
  const volume = await mountVolume(t);
  const os = startCaller(volume.mountPoint);
  t.after(os.exit);
  await os.mkdir('kept');
  await volume.ok('snapshot', 'create', 'before');
  const kept = await os.open('kept', O_RDONLY);
  await os.rmdir('kept');
  await volume.ok('snapshot', 'restore', 'before');
  await os.close(kept);
  const before = await countFiles(volume.mountPoint);
  await os.mkdir('folder');
  await os.open('folder', O_RDONLY);
  await os.rmdir('folder');
  await os.fsync(await os.open('.', (await os.constant('O_TMPFILE')) | O_RDWR));
  await volume.kill();
  await volume.mount();
  assert.deepEqual([await countFiles(volume.mountPoint), await os.listdir(volume.mountPoint)], [before, ['kept']]);
});

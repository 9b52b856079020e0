import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { shell } from '../support/run-cli.js';
import { CREATE, DRIVERS, startCaller } from './caller.js';
import { describeCases, remount } from './cases.js';

const NO_REPLACE = 1;
const EXCHANGE = 2;

const CASES = {
  async 'names of 255 bytes, with newlines, and in both forms of an accent'(os) {
    const names = ['n'.repeat(255), 'two\nlines', ' -\\*', 'caf\xc3\xa9', 'cafe\xcc\x81', 'CASE', 'case'];
    for (const name of names) await os.put(name, name);
    const long = 'n'.repeat(256);
    const calls = [
      ['put', long, ''],
      ['stat', long],
      ['mkdir', long],
      ['rename', 'case', long],
      ['link', 'case', long],
    ];
    for (const [call, ...args] of calls) await assert.rejects(os[call](...args), { code: 'ENAMETOOLONG' });
    return async (os) => {
      assert.deepEqual(await os.listdir('.'), names.toSorted());
      for (const name of names) assert.equal(await os.get(name), name);
    };
  },

  async 'names and link targets that are not UTF-8'(os, { driver }) {
    if (driver === 'fuse-native') {
      await assert.rejects(os.put('caf\xe9', ''), { code: 'EILSEQ' });
      await assert.rejects(os.symlink('caf\xe9', 'link'), { code: 'EILSEQ' });
      return async (os) => assert.deepEqual(await os.listdir('.'), []);
    }
    await os.put('caf\xe9', 'acute');
    await os.put('caf\xe8', 'grave');
    await os.symlink('caf\xe9', 'link');
    return async (os) => {
      assert.deepEqual(await os.listdir('.'), ['caf\xe8', 'caf\xe9', 'link']);
      assert.deepEqual([await os.get('link'), await os.get('caf\xe8')], ['acute', 'grave']);
    };
  },

  async 'inode numbers are stable and links are counted'(os) {
    await os.put('a', 'one');
    const { ino } = await os.stat('a');
    for (const folder of ['d', 'd/1', 'd/2', 'e']) await os.mkdir(folder);
    await os.link('a', 'd/b');
    await os.link('a', 'c');
    assert.equal((await os.stat('a')).nlink, 3);
    await os.put('c', 'three');
    await os.unlink('c');
    await os.rename('a', 'e/a');
    await os.rename('d/2', 'e/2');
    await os.rename('e/a', 'd/b');
    await os.symlink('t'.repeat(4095), 'link');
    return async (os) => {
      for (const name of ['e/a', 'd/b']) {
        const found = await os.stat(name);
        assert.deepEqual([found.ino, found.nlink, await os.get(name)], [ino, 2, 'three']);
      }
      for (const [name, nlink] of Object.entries({ '.': 4, d: 3, e: 3, 'e/2': 2 })) {
        assert.equal((await os.stat(name)).nlink, nlink, name);
      }
      assert.equal(await os.readlink('link'), 't'.repeat(4095));
      assert.equal((await os.stat('link')).size, 4095);
    };
  },

  async 'FIFOs, sockets and device nodes'(os) {
    const device = await os.makedev(259, 70_000);
    await os.mkfifo('fifo', 0o640);
    await os.bind('socket');
    await os.mknod('block', constants.S_IFBLK | 0o600, device);
    await os.mknod('zero', constants.S_IFCHR | 0o600, await os.makedev(1, 5));
    return async (os) => {
      assert.equal((await os.stat('fifo')).mode, constants.S_IFIFO | 0o640);
      assert.equal((await os.stat('socket')).mode, constants.S_IFSOCK | 0o755);
      const { mode, rdev } = await os.stat('block');
      assert.deepEqual([mode, rdev], [constants.S_IFBLK | 0o600, device]);
      assert.equal(await os.read(await os.open('zero', constants.O_RDONLY), 2), '\0\0');
      const fifo = await os.open('fifo', constants.O_RDWR);
      await os.write(fifo, 'ping');
      assert.equal(await os.read(fifo, 9), 'ping');
    };
  },

  async 'files that are unlinked, replaced or moved while open'(os) {
    const open = {};
    for (const name of ['unlinked', 'replaced', 'moved']) {
      await os.put(name, name);
      open[name] = await os.open(name, constants.O_RDWR);
    }
    await os.unlink('unlinked');
    await os.put('new', 'new');
    await os.rename('new', 'replaced');
    await os.rename('moved', 'elsewhere');
    assert.deepEqual(await os.listdir('.'), ['elsewhere', 'replaced']);
    for (const [name, fd] of Object.entries(open)) {
      await os.pwrite(fd, '!', name.length);
      await os.fsync(fd);
      await os.posix_fadvise(fd, 0, 0, 4);
      assert.equal(await os.pread(fd, 99, 0), `${name}!`);
      assert.equal((await os.stat(fd)).nlink, name === 'moved' ? 1 : 0);
    }
    return async (os) => {
      assert.deepEqual(await os.listdir('.'), ['elsewhere', 'replaced']);
      assert.deepEqual([await os.get('elsewhere'), await os.get('replaced')], ['moved!', 'new']);
    };
  },

  async 'a folder or FIFO that is removed while open'(os, { driver }) {
    await os.mkdir('folder');
    await os.mkfifo('fifo');
    const handles = [await os.open('folder', constants.O_RDONLY), await os.open('fifo', constants.O_RDWR)];
    await os.rmdir('folder');
    await os.unlink('fifo');
    for (const fd of handles) {
      if (driver === 'fuse-native') await assert.rejects(os.stat(fd), { code: 'ENOENT' });
      else assert.equal((await os.stat(fd)).nlink, 0);
    }
  },

  async 'rename refuses what ext4 refuses'(os) {
    for (const folder of ['empty', 'full', 'full/inner']) await os.mkdir(folder);
    await os.put('file', '');
    await assert.rejects(os.rename('empty', 'full'), { code: 'ENOTEMPTY' });
    await assert.rejects(os.rename('full', 'full/inner/x'), { code: 'EINVAL' });
    await assert.rejects(os.rename('file', 'empty'), { code: 'EISDIR' });
    await assert.rejects(os.rename('empty', 'file'), { code: 'ENOTDIR' });
    await assert.rejects(os.rmdir('full'), { code: 'ENOTEMPTY' });
    await os.rename('full', 'empty');
    return async (os) => assert.deepEqual(await os.listdir('empty'), ['inner']);
  },

  async 'rename with NOREPLACE and EXCHANGE'(os, { driver }) {
    await os.put('a', 'file');
    for (const folder of ['d', 'd/b']) await os.mkdir(folder);
    await assert.rejects(os.rename2('a', 'd/b', NO_REPLACE), { code: 'EEXIST' });
    if (driver === 'fuse-native') {
      await assert.rejects(os.rename2('a', 'c', NO_REPLACE), { code: 'EINVAL' });
      await assert.rejects(os.rename2('a', 'd/b', EXCHANGE), { code: 'EINVAL' });
      return async (os) => assert.equal(await os.get('a'), 'file');
    }
    await os.rename2('a', 'c', NO_REPLACE);
    await os.rename2('c', 'd/b', EXCHANGE);
    return async (os) => {
      assert.deepEqual([await os.get('d/b'), await os.listdir('c')], ['file', []]);
      assert.deepEqual([(await os.stat('.')).nlink, (await os.stat('d')).nlink], [4, 2]);
    };
  },

  async 'a reader never misses a file that is being replaced'(os, { another, driver }) {
    const reader = await another();
    await os.put('file', 'version');
    await os.symlink('file', 'link');
    async function replace() {
      for (let round = 0; round < 300; round++) {
        await os.put('next', 'version');
        await os.rename('next', 'file');
      }
    }
    async function read() {
      const allowed = driver === 'kernel' ? ['version'] : ['version', 'ENOENT'];
      for (let round = 0; round < 500; round++) {
        const found = await reader.get('link').catch((error) => error.code);
        assert.ok(allowed.includes(found), found);
      }
    }
    await Promise.all([replace(), read()]);
  },

  async 'a folder can be synced, and O_EXCL refuses a name in use'(os) {
    await os.close(await os.open('file', CREATE | constants.O_EXCL));
    await assert.rejects(os.open('file', CREATE | constants.O_EXCL), { code: 'EEXIST' });
    await os.fsync(await os.open('.', constants.O_RDONLY));
  },
};

for (const driver of DRIVERS) describeCases('names', driver, CASES);

for (const driver of DRIVERS) {
  test(`restoring a snapshot replaces all that the kernel has cached (${driver})`, async (t) => {
    const volume = await mountVolume(t, { mount: ['--driver', driver] });
    const look = () =>
      shell('cd "$1"; ls -A . d; cat d/file; readlink link; stat -c "%a %s %h" d/file', volume.mountPoint);
    await shell('cd "$1"; mkdir d; echo old >d/file; touch d/removed; ln -s old link', volume.mountPoint);
    const before = await look();
    await volume.ok('snapshot', 'create', 'before');
    await shell(
      'cd "$1"; echo longer >d/file; chmod 600 d/file; ln d/file d/added; rm d/removed; ln -sf new link; test ! -e d/removed',
      volume.mountPoint,
    );
    assert.notEqual(await look(), before);
    await volume.ok('snapshot', 'restore', 'before');
    await shell('cd "$1"; test -e d/removed; test ! -e d/added', volume.mountPoint);
    assert.equal(await look(), before);
  });
}

test('fuse-native refuses what the kernel driver stored and it cannot show, and alters none of it', async (t) => {
  const volume = await mountVolume(t);
  await shell(`cd "$1"; mkdir d; echo 1 >d/$'\\xe9'; echo 2 >d/plain; touch -d @-5 old`, volume.mountPoint);
  await remount(volume, '--driver', 'fuse-native');
  const os = startCaller(volume.mountPoint);
  try {
    await assert.rejects(os.listdir('d'), { code: 'EILSEQ' });
    await assert.rejects(os.put('d/\xe8', ''), { code: 'EILSEQ' });
    assert.equal(await os.get('d/plain'), '2\n');
    await os.chmod('old', 0o600);
  } finally {
    await os.exit();
  }
  await remount(volume);
  assert.equal(await shell(`cd "$1"; cat d/*; stat -c '%Y %a' old`, volume.mountPoint), '2\n1\n-5 600\n');
});

import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { shell } from '../support/run-cli.js';
import { CREATE, DRIVERS } from './caller.js';
import { describeCases } from './cases.js';

const MIB = 2 ** 20;
const PIB = 2 ** 50;
const [SEEK_DATA, SEEK_HOLE] = [3, 4];
const [KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE] = [1, 2, 16];
const { O_APPEND, O_CREAT, O_DIRECT, O_RDONLY, O_RDWR, O_SYNC, O_TRUNC, O_WRONLY } = constants;

const CASES = {
  async 'two appenders lose nothing, and a reader follows them'(os, { another }) {
    async function append(writer, line) {
      const fd = await writer.open('log', O_WRONLY | O_CREAT | O_APPEND);
      for (let count = 0; count < 300; count++) await writer.write(fd, line);
    }
    await os.put('log', '');
    const writing = Promise.all([append(await another(), 'first\n'), append(await another(), 'other\n')]);
    await new Promise((resolve) => setTimeout(resolve, 50));
    const fd = await os.open('log', O_RDONLY);
    let followed = '';
    while (followed.length < 3600) followed += await os.read(fd, 4096);
    await writing;
    assert.match(followed, /^((first|other)\n){600}$/);
    return async (os) => assert.equal(await os.get('log'), followed);
  },

  async 'O_TRUNC, O_SYNC and O_DIRECT'(os) {
    await os.put('file', 'a longer text');
    await os.write(await os.open('file', O_WRONLY | O_TRUNC | O_SYNC), 'short');
    await os.truncate('file', 7);
    const block = 'direct!\n'.repeat(1024);
    assert.equal(await os.writeDirect(await os.open('direct', CREATE | O_DIRECT), 4096, block), 8192);
    return async (os) => {
      assert.equal(await os.get('file'), 'short\0\0');
      assert.equal(await os.readDirect(await os.open('direct', O_RDONLY | O_DIRECT), 4096, 16_384), block);
    };
  },

  async 'shared writable mappings, also beside a write-only handle'(os, { another }) {
    for (const name of ['alone', 'beside']) {
      await os.put(name, '.'.repeat(9000));
      if (name === 'beside') await os.write(await os.open(name, O_WRONLY), '.');
      await os.mapWrite(await os.open(name, O_RDWR), 4090, 'across a page');
      assert.equal((await (await another()).get(name)).slice(4089, 4104), '.across a page.');
    }
    return async (os) => {
      const expected = `${'.'.repeat(4090)}across a page`.padEnd(9000, '.');
      for (const name of ['alone', 'beside']) assert.equal(await os.get(name), expected);
    };
  },

  async 'flock and fcntl locks'(os, { another }) {
    const other = await another();
    const [mine, theirs] = [await os.open('file', CREATE), await other.open('file', CREATE)];
    await os.flock(mine);
    await os.lockRange(mine, 0, 10);
    await assert.rejects(other.flock(theirs), { code: 'EAGAIN' });
    await assert.rejects(other.lockRange(theirs, 9, 1), { code: 'EAGAIN' });
    await other.lockRange(theirs, 10, 1);
    await os.close(mine);
    await other.flock(theirs);
    await other.lockRange(theirs, 0, 10);
  },

  async 'a sparse file of 1 PiB'(os, { driver }) {
    const fd = await os.open('sparse', CREATE);
    await os.ftruncate(fd, PIB);
    await os.writeRandom(fd, 1, 4096, PIB / 2);
    await os.pwrite(fd, 'end', PIB - 3);
    return async (os) => {
      const fd = await os.open('sparse', O_RDONLY);
      const { size, blocks } = await os.stat(fd);
      assert.equal(size, PIB);
      assert.ok(blocks >= 8 && blocks <= 16, `${blocks} blocks`);
      assert.equal(await os.pread(fd, 99, PIB - 5), '\0\0end');
      const found = [await os.lseek(fd, 0, SEEK_DATA), await os.lseek(fd, PIB / 2, SEEK_HOLE)];
      assert.deepEqual(found, driver === 'kernel' ? [PIB / 2, PIB / 2 + 4096] : [0, PIB]);
      await assert.rejects(os.lseek(fd, PIB, SEEK_DATA), { code: 'ENXIO' });
    };
  },

  async 'fallocate extends, punches holes and zeroes'(os, { driver }) {
    const fd = await os.open('file', CREATE);
    await os.pwrite(fd, 'x'.repeat(3 * 4096), 0);
    if (driver === 'fuse-native') {
      await assert.rejects(os.fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 1), { code: 'ENOTSUP' });
      return async (os) => assert.equal(await os.get('file'), 'x'.repeat(3 * 4096));
    }
    await os.fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 4096, 4096);
    await os.fallocate(fd, 0, 0, 20_000);
    await os.fallocate(fd, KEEP_SIZE, 0, MIB);
    await os.fallocate(fd, ZERO_RANGE, 12_000, 9000);
    return async (os) => {
      const expected = ('x'.repeat(4096) + '\0'.repeat(4096)).padEnd(12_000, 'x').padEnd(21_000, '\0');
      assert.equal(await os.get('file'), expected);
      const fd = await os.open('file', O_RDONLY);
      assert.deepEqual([await os.lseek(fd, 0, SEEK_HOLE), await os.lseek(fd, 4096, SEEK_DATA)], [4096, 8192]);
    };
  },

  async 'a copy made by copy_file_range is independent of its source'(os) {
    const [from, to] = [await os.open('from', CREATE), await os.open('to', CREATE)];
    await os.writeRandom(from, 2, 3 * MIB, 0);
    const expected = await os.digest(from, 3 * MIB, 1000);
    await os.lseek(from, 1000, 0);
    while ((await os.copy_file_range(from, to, 4 * MIB)) > 0);
    await os.writeRandom(from, 3, MIB, MIB);
    await os.unlink('from');
    return async (os) => assert.deepEqual(await os.digest(await os.open('to', O_RDONLY), 4 * MIB, 0), expected);
  },

  async 'a program runs from the drive'(_os, { folder }) {
    await shell('cp /bin/echo "$1/echo"', folder);
    return async () => assert.equal(await shell('"$1/echo" hello', folder), 'hello\n');
  },

  async 'df counts five stores on one disk once'(_os, { folder }) {
    const [drive, disk] = [await statfs(folder), await statfs(tmpdir())];
    const share = (drive.bavail * drive.bsize) / (disk.bavail * disk.bsize);
    assert.ok(share > 0.5 && share < 0.65, `3-of-5 offers ${share} of the disk`);
  },
};

for (const driver of DRIVERS) describeCases('data', driver, CASES);

test('copy_file_range shares stripes', async (t) => {
  const volume = await mountVolume(t, { mount: ['--rekey', 'off'] });
  await shell('head -c 3M /dev/urandom >"$1"', volume.path('from'));
  await volume.ok('sync');
  await shell('cp "$1" "$2"', volume.path('from'), volume.path('to'));
  await volume.ok('sync');
  const { stripes } = await volume.json('locate', 'from');
  assert.ok(stripes.length > 0);
  assert.deepEqual((await volume.json('locate', 'to')).stripes, stripes);
});

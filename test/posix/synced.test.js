import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { startCaller } from './caller.js';

const { O_RDONLY, O_RDWR, O_WRONLY, O_SYNC, O_DSYNC } = constants;
const copy = async (os, fd) => os.copy_file_range(await os.open('source', O_RDONLY), fd, 6);
const CHANGES = [
  [O_WRONLY | O_SYNC, copy, 'copied'],
  [O_RDWR | O_DSYNC, copy, 'copied'],
  [O_RDWR | O_SYNC, (os, fd) => os.fallocate(fd, 3, 0, 2), '\0\0d'],
];

test('a copy or a hole made through O_SYNC survives kill -9', async (t) => {
  const volume = await mountVolume(t);
  for (const [flags, change, expected] of CHANGES) {
    const os = startCaller(volume.mountPoint);
    t.after(os.exit);
    await os.put('source', 'copied');
    await os.put('file', 'old');
    const [fd, daemon] = [await os.open('file', flags), await volume.daemonPid()];
    await os.fsync(fd);
    await change(os, fd);
    process.kill(daemon, 'SIGKILL');
    await os.exit();
    await volume.mount();
    assert.equal(await readFile(volume.path('file'), 'latin1'), expected);
  }
});

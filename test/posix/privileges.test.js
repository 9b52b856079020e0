// Who takes setuid, setgid and file capabilities away, and how. The local file system says what is right.
import assert from 'node:assert/strict';
import { chmodSync, constants, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { startCaller } from './caller.js';
import { expectNoFaults } from './cases.js';

const { O_RDWR, O_WRONLY, O_TRUNC } = constants;
const [OWNER, GROUP, OTHER] = [1001, 2001, 1002];
const CAPABILITY = `\x01\0\0\x02\0\x20${'\0'.repeat(14)}`;
const MODES = [0o6777, 0o6666, 0o2666, 0o2676, 0o4666, 0o666];
const USERS = {
  root: null,
  'the owner, a member': [OWNER, OWNER, [GROUP]],
  'the owner, no member': [OWNER, OWNER, []],
  'a member': [OTHER, GROUP, []],
  'a member by a further group': [OTHER, OTHER, [7, GROUP]],
  'a stranger': [OTHER, OTHER, []],
  'a stranger with every capability in a namespace': [OTHER, OTHER, []],
};

const opened = (flags, use) => async (os, path) => {
  const fd = await os.open(path, flags);
  await use(os, fd, path).finally(() => os.close(fd));
};

const CHANGES = {
  write: opened(O_WRONLY, (os, fd) => os.write(fd, 'x')),
  'cached write': opened(O_RDWR, (os, fd) => os.write(fd, 'x')),
  truncate: (os, path) => os.truncate(path, 1),
  O_TRUNC: opened(O_WRONLY | O_TRUNC, async () => {}),
  fallocate: opened(O_RDWR, (os, fd) => os.fallocate(fd, 0, 0, 99)),
  punch: opened(O_WRONLY, (os, fd) => os.fallocate(fd, 3, 0, 2)),
  copy: opened(O_RDWR, (os, fd) => os.copy_file_range(fd, fd, 2, 0, 8)),
  'chown(-1, -1)': (os, path) => os.chown(path, -1, -1),
  'fchown(-1, -1)': opened(O_RDWR, (os, fd) => os.fchown(fd, -1, -1)),
  chgrp: (os, path) => os.chown(path, -1, OWNER),
};

async function outcomes(folder) {
  mkdirSync(folder);
  const root = startCaller(folder);
  const found = {};
  for (const [user, ids] of Object.entries(USERS)) {
    const os = startCaller(folder);
    if (ids) await os.become(...ids);
    if (user.endsWith('namespace')) await os.enterUserNamespace();
    for (const [name, change] of Object.entries(CHANGES)) {
      for (const [mode, capable] of MODES.flatMap((one) => [false, true].map((has) => [one, has]))) {
        const path = `${user}: ${name} of ${mode.toString(8)}${capable ? ' with a capability' : ''}`;
        await root.put(path, 'text');
        await root.chown(path, OWNER, GROUP);
        await root.chmod(path, mode);
        if (capable) await root.setxattr(path, 'security.capability', CAPABILITY);
        const code = await change(os, path).catch((error) => error.code);
        found[path] = `${code ?? 'done'} ${(await root.permissions(path)).toString(8)} ${await root.listxattr(path)}`;
      }
    }
    await os.exit();
  }
  await root.exit();
  return found;
}

test('each change by each user leaves the privileges that it leaves locally', { timeout: 240_000 }, async (t) => {
  const volume = await mountVolume(t, { mount: ['--allow-other'] });
  chmodSync(volume.root, 0o755);
  const [local, drive] = await Promise.all([join(volume.root, 'local'), volume.path('folder')].map(outcomes));
  assert.equal(drive['a stranger: chown(-1, -1) of 6777'], 'EPERM 6777 ');
  assert.equal(drive['a stranger: write of 2666'], 'done 666 ');
  assert.equal(drive['root: cached write of 4666 with a capability'], 'done 4666 ');
  assert.deepEqual(drive, local);
  await expectNoFaults(volume);
});

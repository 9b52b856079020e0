// Each case runs in a mount namespace of its own, with its own /dev, and so needs root.
import assert from 'node:assert/strict';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { expectStatus, run } from '../support/run-cli.js';

const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
const AS_USER = 'setpriv --reuid 65534 --regid 65534 --clear-groups';
const HIDE_FUSERMOUNT = 'mount --bind /dev/null "$(readlink -f "$(command -v fusermount3)")"';

const MACHINE = `
  # Copies of other tests' mounts would keep their daemons from seeing an unmount.
  umount -a -l -c -t fuse.scarfs || true
  mount -t tmpfs -o mode=755 none "$1"; cd "$1"
  mkdir dev project drive; chown 65534 drive; touch node fuse.conf
  mknod -m 666 dev/fuse c 10 229; mknod -m 666 dev/null c 1 3; mknod -m 666 dev/full c 1 7
  mount --bind "$2" project; mount --bind "$3" node; mount --bind dev /dev
  mount --bind fuse.conf /etc/fuse.conf`;

async function tryMount(t, { prepare = '', as = '', driver = 'any', flags = '', at = 'drive' }) {
  const root = mkdtempSync(join(tmpdir(), 'scarfs-'));
  chmodSync(root, 0o755);
  t.after(() => rmSync(root, { recursive: true }));
  const daemon = `${as} ./node project/test/mount/scripted-daemon.js ${driver} "$1/${at}" once ${flags}`;
  const script = [MACHINE, prepare, daemon].join('\n');
  const result = await run('unshare', ['-m', 'bash', '-ec', script, 'bash', root, PROJECT, process.execPath]);
  return JSON.parse(expectStatus(result).stdout);
}

for (const driver of ['kernel', 'fuse-native']) {
  test(`an ordinary user mounts, reads and unmounts with the ${driver} driver`, async (t) => {
    const expected = { name: driver, notice: null, read: 'xxxx', faults: [] };
    assert.deepEqual(await tryMount(t, { as: AS_USER, driver }), expected);
  });
}

test('root needs no fusermount', async (t) => {
  assert.equal((await tryMount(t, { prepare: HIDE_FUSERMOUNT })).read, 'xxxx');
});

test('--allow-other works for a user once fuse.conf permits it', async (t) => {
  const prepare = 'echo user_allow_other >fuse.conf';
  assert.equal((await tryMount(t, { prepare, as: AS_USER, flags: 'allow-other' })).read, 'xxxx');
});

test('without the addon, fuse-native steps in with a notice', async (t) => {
  const { name, notice, read } = await tryMount(t, { prepare: 'mount -t tmpfs none project/build' });
  assert.deepEqual([name, read], ['fuse-native', 'xxxx']);
  assert.match(notice, /addon is not built.*using fuse-native/);
});

const REFUSALS = {
  'no /dev/fuse': [{ prepare: 'rm dev/fuse' }, /\/dev\/fuse is missing.*modprobe fuse/],
  'a closed /dev/fuse': [{ prepare: 'chmod 600 dev/fuse', as: AS_USER }, /no permission to open \/dev\/fuse/],
  'no fusermount3': [{ prepare: HIDE_FUSERMOUNT, as: AS_USER }, /fusermount3 is not installed.*fuse3 package/],
  'no right to mount': [{ as: 'setpriv --bounding-set -sys_admin' }, /not permitted.*SYS_ADMIN/],
  'no user_allow_other': [{ as: AS_USER, flags: 'allow-other' }, /`user_allow_other` in \/etc\/fuse.conf/],
  "another user's folder": [{ as: AS_USER, at: 'dev' }, /folder that you can write to/],
  'a file as mount point': [{ at: 'fuse.conf' }, /not a folder/],
  'the kernel driver without its addon': [
    { prepare: 'mount -t tmpfs none project/build', driver: 'kernel' },
    /addon is not built/,
  ],
  'a shared, writable fuse-native mount': [{ driver: 'fuse-native', flags: 'allow-other' }, /needs --read-only/],
};

for (const [name, [machine, message]] of Object.entries(REFUSALS)) {
  test(`${name} is explained`, async (t) => {
    assert.match((await tryMount(t, machine)).error, message);
  });
}

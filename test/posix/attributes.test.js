import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { shell } from '../support/run-cli.js';
import { CREATE, DRIVERS } from './caller.js';
import { describeCases } from './cases.js';

const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const [ALICE, BOB] = [1001, 1002];
/** CAP_NET_RAW, permitted and effective. */
const CAPABILITY = `\x01\0\0\x02\0\x20${'\0'.repeat(14)}`;

const CASES = {
  async 'times to the nanosecond, before 1970 and after 2038'(os, { driver }) {
    const exact = driver === 'kernel';
    const times = { recent: [1_700_000_000, 123_456_789], late: [5_000_000_000, 999_999_999], early: [-1e9, 1] };
    if (!exact) {
      await assert.rejects(os.utimens('.', times.early, times.early), { code: 'EINVAL' });
      delete times.early;
    }
    for (const [name, time] of Object.entries(times)) {
      await os.symlink('nowhere', name);
      await os.utimens(name, [7, 0], time);
    }
    return async (os) => {
      for (const [name, [s, ns]] of Object.entries(times)) {
        const { atime, mtime } = await os.stat(name);
        assert.deepEqual({ atime, mtime }, { atime: [7, 0], mtime: [s, exact ? ns : ns - (ns % 1e6)] });
      }
    };
  },

  async 'one time is set without the other'(_os, { folder }) {
    await shell('cd "$1"; touch -d @10 m a; touch -m -d @20 m; touch -a -d @30 a', folder);
    return async () => assert.equal(await shell(`cd "$1"; stat -c '%X %Y' m a`, folder), '10 20\n30 10\n');
  },

  async 'a time set before close outlasts the flush, and reading changes none'(os) {
    const fd = await os.open('file', CREATE);
    await os.writeRandom(fd, 1, 2_000_000, 0);
    await os.utimens(fd, [5, 0], [6, 0]);
    await os.fsync(fd);
    const { ctime } = await os.stat(fd);
    return async (os) => {
      await os.get('file');
      const found = await os.stat('file');
      assert.deepEqual([found.atime, found.mtime, found.ctime], [[5, 0], [6, 0], ctime]);
    };
  },

  async 'changes move mtime and ctime as on ext4'(os) {
    const fd = await os.open('file', CREATE);
    const steps = [
      [() => os.pwrite(fd, 'x', 0), 'file', true],
      [() => os.truncate('file', 9), 'file', true],
      [() => os.open('file', constants.O_WRONLY | constants.O_TRUNC), 'file', true],
      [() => os.chmod('file', 0o600), 'file', false],
      [() => os.link('file', 'link'), 'file', false],
      [() => os.setxattr('file', 'user.a', ''), 'file', false],
      [() => os.rename('link', 'other'), '.', true],
      [() => os.unlink('other'), 'file', false],
      [() => os.mkdir('folder'), '.', true],
    ];
    for (const [change, path, movesMtime] of steps) {
      await os.utimens(path, [1, 0], [1, 0]);
      const before = await os.stat(path);
      await sleep(15);
      await change();
      const { mtime, ctime } = await os.stat(path);
      assert.equal(mtime[0] > 1, movesMtime, `mtime after ${change}`);
      assert.notDeepEqual(ctime, before.ctime, `ctime after ${change}`);
    }
  },

  async 'owners, modes, the umask and setgid folders'(os) {
    await os.umask(0o027);
    await os.mkdir('shared');
    await os.chown('shared', 4_000_000_000, 77);
    await os.chmod('shared', 0o3775);
    await os.mkdir('shared/inner');
    await os.put('shared/file', '', 0o666);
    await os.put('program', '');
    await os.chmod('program', 0o6755);
    await os.chown('program', 5, -1);
    return async (os) => {
      const expected = {
        shared: [0o3775, 4_000_000_000, 77],
        'shared/inner': [0o2750, 0, 77],
        'shared/file': [0o640, 0, 77],
        program: [0o755, 5, 0],
      };
      for (const [path, values] of Object.entries(expected)) {
        const { mode, uid, gid } = await os.stat(path);
        assert.deepEqual([mode & 0o7777, uid, gid], values, path);
      }
    };
  },

  async 'extended attributes'(os) {
    const binary = '\0\xff'.repeat(2000);
    await os.put('file', '');
    await os.setxattr('file', 'user.binary', 'old', XATTR_CREATE);
    await os.setxattr('file', 'user.binary', binary, XATTR_REPLACE);
    for (const name of ['user.empty', 'user.gone', 'trusted.t']) await os.setxattr('file', name, '');
    await os.removexattr('file', 'user.gone');
    await assert.rejects(os.setxattr('file', 'user.empty', '', XATTR_CREATE), { code: 'EEXIST' });
    await assert.rejects(os.setxattr('file', 'user.gone', '', XATTR_REPLACE), { code: 'ENODATA' });
    await assert.rejects(os.removexattr('file', 'user.gone'), { code: 'ENODATA' });
    await assert.rejects(os.setxattr('file', 'unknown.a', ''), { code: 'ENOTSUP' });
    await assert.rejects(os.getxattrInto('file', 'user.binary', 10), { code: 'ERANGE' });
    return async (os) => {
      assert.deepEqual(await os.listxattr('file'), ['trusted.t', 'user.binary', 'user.empty']);
      assert.equal(await os.getxattr('file', 'user.binary'), binary);
      assert.equal(await os.getxattr('file', 'user.empty'), '');
    };
  },

  async 'an extended attribute needs a known prefix, and a name after it'(os) {
    const refusals = { 'user.': 'EINVAL', 'trusted.': 'EINVAL', 'security.': 'EINVAL', user: 'ENOTSUP' };
    for (const [name, code] of Object.entries(refusals)) {
      await assert.rejects(os.setxattr('.', name, 'value'), { code });
      await assert.rejects(os.getxattr('.', name), { code });
      await assert.rejects(os.removexattr('.', name), { code });
    }
    assert.deepEqual(await os.listxattr('.'), []);
  },

  async 'a write drops file capabilities'(os) {
    for (const flags of [constants.O_WRONLY, constants.O_RDWR]) {
      await os.put(`file${flags}`, '');
      await os.setxattr(`file${flags}`, 'security.capability', CAPABILITY);
      await os.write(await os.open(`file${flags}`, flags), 'x');
      assert.deepEqual(await os.listxattr(`file${flags}`), []);
    }
  },

  async 'ACLs follow chmod and are inherited'(_os, { driver, folder }) {
    const script = `cd "$1"; umask 077; touch file; setfacl -m u:1001:rwx file; chmod g=r file
      touch plain; setfacl -m o::r plain
      mkdir d; setfacl -d -m u:1001:rwx,o::rx d; touch d/child; mkdir d/folder`;
    await shell(script, folder);
    // fuse-native is handed the mode with the umask already applied.
    const [mask, other] = driver === 'kernel' ? ['rw-', 'r--'] : ['---', '---'];
    return async (os) => {
      const acl = async (path) => (await shell('getfacl -cnEp "$1"', `${folder}/${path}`)).trim().replaceAll('\n', ' ');
      assert.equal(await acl('file'), 'user::rw- user:1001:rwx group::--- mask::r-- other::---');
      assert.equal(await acl('d/child'), `user::rw- user:1001:rwx group::--- mask::${mask} other::${other}`);
      assert.match(await acl('d/folder'), /default:user:1001:rwx/);
      assert.deepEqual([await os.permissions('plain'), await os.listxattr('plain')], [0o604, []]);
    };
  },

  async 'other users are kept out'(os, { another }) {
    await os.put('file', 'private');
    await assert.rejects((await another(ALICE)).get('file'), { code: 'EACCES' });
  },
};

const SHARED_CASES = {
  async 'modes and ACLs decide who gets in'(os, { another, folder }) {
    await os.put('file', 'secret', 0o600);
    await os.setxattr('.', 'trusted.t', '');
    await shell('setfacl -m u:1001:r "$1/file"', folder);
    await assert.rejects((await another(ALICE)).put('new', ''), { code: 'EACCES' });
    return async (_os, { another }) => {
      const [alice, bob] = [await another(ALICE), await another(BOB)];
      assert.equal(await alice.get('file'), 'secret');
      await assert.rejects(alice.put('file', ''), { code: 'EACCES' });
      await assert.rejects(alice.chmod('file', 0o666), { code: 'EPERM' });
      await assert.rejects(bob.get('file'), { code: 'EACCES' });
      assert.deepEqual(await bob.listxattr('.'), []);
    };
  },

  async 'a file belongs to its maker, and a sticky folder protects it'(os, { another }) {
    await os.chmod('.', 0o1777);
    await (await another(ALICE)).put('file', '');
    return async (os, { another }) => {
      const { uid, gid } = await os.stat('file');
      assert.deepEqual([uid, gid], [ALICE, ALICE]);
      await assert.rejects((await another(BOB)).unlink('file'), { code: 'EPERM' });
    };
  },

  async "a user's change drops setuid and setgid, and root's does not"(os, { another }) {
    const alice = await another(ALICE);
    const changes = {
      write: async (who, path) => who.write(await who.open(path, constants.O_WRONLY), 'x'),
      cached: async (who, path) => who.write(await who.open(path, constants.O_RDWR), 'x'),
      truncate: (who, path) => who.truncate(path, 1),
      open: (who, path) => who.open(path, constants.O_WRONLY | constants.O_TRUNC),
      fallocate: async (who, path) => who.fallocate(await who.open(path, constants.O_RDWR), 0, 0, 99),
    };
    for (const [name, change] of Object.entries(changes)) {
      await os.put(name, 'text');
      await os.chmod(name, 0o6777);
      await change(os, name);
      assert.equal(await os.permissions(name), 0o6777, name);
      await change(alice, name);
    }
    return async (os) => {
      for (const name of Object.keys(changes)) assert.equal(await os.permissions(name), 0o777, name);
    };
  },

  async 'device nodes are stored, but do not open'(os) {
    await os.mknod('zero', constants.S_IFCHR | 0o666, await os.makedev(1, 5));
    await assert.rejects(os.get('zero'), { code: 'EACCES' });
  },
};

for (const driver of DRIVERS) describeCases('attributes', driver, CASES);
describeCases('--allow-other', 'kernel', SHARED_CASES, ['--allow-other']);

import assert from 'node:assert/strict';
import { readFile, symlink, writeFile } from 'node:fs/promises';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { parseGeneralOptions } from '../../dist/src/cli/mounts/general-options.js';
import { makeVolume } from '../support/cli-volume.js';
import { expectRefusal, expectStatus, run, shell } from '../support/run-cli.js';
import { mountScripted } from './scripted-mount.js';

const HELPER = fileURLToPath(new URL('../../scripts/system/mount.scarfs', import.meta.url));
const WITHOUT_EFFECT = `defaults,auto,noauto,nofail,_netdev,nouser,atime,noatime,diratime,relatime,norelatime,strictatime,\
nostrictatime,lazytime,nolazytime,iversion,noiversion,mand,nomand,silent,loud,comment=x,x-a.b=c,X-a,uhelper=x,helper=x`;
const CONTEXT = 'context="system_u:object_r:tmp_t:s0:c1,c2"';

function throughHelper(volume, options) {
  const all = `passphrase-file=${volume.passphraseFile},node=${process.execPath},${options}`;
  return run(HELPER, [volume.home, volume.mountPoint, '-o', all], { env: volume.env });
}

async function flagsOf(volume) {
  const flags = await shell('findmnt -nf -o OPTIONS "$1"', volume.mountPoint);
  return flags.replace(/,user_id=.*\n/, '');
}

test('later options override earlier ones, and user implies what it does for mount(8)', () => {
  const meanings = {
    [WITHOUT_EFFECT]: [],
    'nosuid,nodev,noexec,dev': ['nosuid', 'noexec'],
    'user,exec': ['nosuid', 'nodev'],
    'exec,users': ['nosuid', 'nodev', 'noexec'],
    'owner,group,suid': ['nodev'],
    'noexec,nosuid,nodev,exec,user=alice': ['nosuid', 'nodev'],
    'noexec,defaults,sync,async,ro,rw': ['noexec'],
    [`${CONTEXT},,dirsync`]: [CONTEXT, 'dirsync'],
  };
  for (const [list, flags] of Object.entries(meanings)) assert.deepEqual(parseGeneralOptions(list), flags, list);
  for (const list of ['fd=3', 'allow_other', 'noexec=1', 'context', 'context="a', 'constructor']) {
    assert.throws(() => parseGeneralOptions(list), /is not one of mount\(8\)'s general options/, list);
  }
});

test("the fstab helper honours mount(8)'s general options", async (t) => {
  const volume = await makeVolume(t);
  expectStatus(await throughHelper(volume, `${WITHOUT_EFFECT},ro,rw,user,nodiratime,nosymfollow`));
  assert.equal(await flagsOf(volume), 'rw,nosuid,nodev,noexec,noatime,nodiratime,nosymfollow');
  await writeFile(volume.path('program'), '#!/bin/sh\n', { mode: 0o755 });
  await assert.rejects(run(volume.path('program'), []), { code: 'EACCES' });
  await symlink('program', volume.path('link'));
  await assert.rejects(readFile(volume.path('link')), { code: 'ELOOP' });
  await volume.unmount();

  expectStatus(await throughHelper(volume, 'driver=fuse-native,nosuid,noexec,nodiratime,sync,dirsync'));
  assert.equal(await flagsOf(volume), 'rw,nosuid,noexec,noatime,sync,dirsync');
  await volume.unmount();

  await volume.mount('-o', 'ro,nodev', '-o', 'noexec');
  assert.equal(await flagsOf(volume), 'ro,nodev,noexec,noatime');
  assert.match(await readFile(`${volume.home}/daemon.log`, 'utf8'), /read-only/);
  await volume.unmount();

  expectRefusal(await throughHelper(volume, 'driver=fuse-native,nosymfollow'), 1, /nosymfollow.*kernel driver/);
  expectRefusal(await volume.run('mount', volume.mountPoint, '-o', 'ro', '--take-over'), 2, /ro.*--take-over/);
});

test('the helper keeps a quoted context in one piece', async () => {
  const { stdout } = expectStatus(await run(HELPER, ['home', 'dir', '-o', `node=echo,${CONTEXT},decoys=1`]));
  assert.ok(stdout.endsWith(`--if-needed --mount-options=${CONTEXT} --decoys=1\n`), stdout);
});

for (const driver of ['kernel', 'fuse-native']) {
  test(`with sync or dirsync, changes are synced before they return (${driver})`, async (t) => {
    for (const [flag, expected] of Object.entries({ async: [0, 0], dirsync: [1, 1], sync: [1, 2] })) {
      const drive = await mountScripted(t, driver, flag);
      const syncsAfter = (script) => shell(script, drive.mountPoint).then(async () => (await drive.ask('state')).syncs);
      assert.deepEqual([await syncsAfter('rm "$1/full"'), await syncsAfter('echo 1<>"$1/fast"')], expected, flag);
    }
  });
}

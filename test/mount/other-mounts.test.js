import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mountVolume } from '../support/cli-volume.js';
import { eventually, expectRefusal, shell, start } from '../support/run-cli.js';

/** Copies of other tests' mounts would keep their daemons from seeing an unmount. */
const DROP_OTHERS = `findmnt -rnt fuse.scarfs -o TARGET | grep -vF "$3" | while read -r at; do
  umount -l -c -i "$(printf "$at")" || true; done`;

async function prepare(t, driver) {
  const volume = await mountVolume(t, { mount: ['--driver', driver] });
  const other = join(volume.root, 'other');
  for (const folder of [other, volume.path('folder')]) mkdirSync(folder);
  writeFileSync(volume.path('folder', 'file'), 'content');
  const expectBusy = async (pattern) => expectRefusal(await volume.run('unmount', volume.mountPoint), 1, pattern);

  /** Runs `first` in a mount namespace of its own. The function returned runs `later`, and gives its output. */
  async function inNamespace(first, later) {
    const script = `${DROP_OTHERS}\n${first}; echo ready; read -r _; ${later}`;
    const args = ['-m', 'bash', '-c', script, 'bash', volume.mountPoint, other, volume.root];
    const program = start('unshare', args, { input: null });
    t.after(program.stop);
    await eventually('it is ready', () => program.output.stdout === 'ready\n');
    return async () => {
      program.child.stdin.end('\n');
      return (await program.done).stdout.slice('ready\n'.length);
    };
  }
  return { volume, other, expectBusy, inNamespace };
}

for (const driver of ['kernel', 'fuse-native']) {
  test(`unmount cuts off nobody who has the drive through another mount (${driver})`, async (t) => {
    const { volume, other, expectBusy, inNamespace } = await prepare(t, driver);
    await shell('mount --bind "$1/folder" "$2"', volume.mountPoint, other);
    await expectBusy(/is busy: it is also mounted at .*other.*--force/);
    assert.equal(await readFile(join(other, 'file'), 'utf8'), 'content');
    await shell('umount "$1"', other);

    const users = [
      ['mount --bind "$1/folder" "$2"; umount "$1"', 'cat "$2/file"', /also mounted at .*other for process \d+/],
      ['cd "$1/folder"', 'cat file', /process \d+ uses a copy/],
      ['mount --bind "$1" "$2"; exec 3<"$2/folder/file"; umount -l "$2"', 'cat <&3', /close the files/],
    ];
    for (const [first, later, complaint] of users) {
      const goOn = await inNamespace(first, later);
      await expectBusy(complaint);
      assert.deepEqual([volume.isMounted(), await goOn()], [true, 'content']);
    }

    await inNamespace('true', 'true');
    await volume.unmount();
    assert.equal(await volume.daemonPid(), undefined);
  });

  test(`a bind mount outlives a plain umount, but not --force (${driver})`, async (t) => {
    const { volume, other } = await prepare(t, driver);
    await shell('mount --bind "$1/folder" "$2"; sleep 0.7; umount "$1"', volume.mountPoint, other);
    await sleep(700);
    assert.equal(await readFile(join(other, 'file'), 'utf8'), 'content');
    await volume.ok('unmount', '--force', volume.mountPoint);
    await assert.rejects(readFile(join(other, 'file')), { code: /^(ENOTCONN|ECONNABORTED)$/ });
  });
}

test('an overlay keeps the drive, whether or not the mount table tells of its layers', async (t) => {
  const { volume, other, expectBusy } = await prepare(t, 'kernel');
  const overlay = (layers) => shell(`cd "$1"; mount -t overlay -o "${layers}" overlay "$2"`, volume.mountPoint, other);
  for (const name of ['upper', 'work']) mkdirSync(volume.path(name));
  await overlay('lowerdir=$1/folder,upperdir=$1/upper,workdir=$1/work');
  await expectBusy(/also mounted at .*other/);
  await shell('umount "$1"', other);
  await overlay('lowerdir=folder,upperdir=upper,workdir=work');
  await expectBusy(/still in use.*--force/);
  assert.equal(await readFile(join(other, 'file'), 'utf8'), 'content');
  await shell('umount "$1"', other);
  await eventually('the daemon has ended', async () => (await volume.daemonPid()) === undefined);
});

test('a copy that comes with a bind mount of a folder above makes the drive busy only while it is used', async (t) => {
  const { volume, other } = await prepare(t, 'kernel');
  const shared = join(volume.root, 'shared');
  await volume.unmount();
  await shell('mkdir -p "$1/drive"; mount --bind --make-shared "$1" "$1"; mount --bind "$1" "$2"', shared, other);
  await volume.ok('mount', join(shared, 'drive'));
  assert.equal(await shell('cat "$1/drive/folder/file"', other), 'content');
  const apart = join(volume.root, 'apart');
  await shell('mkdir "$2"; mount --rbind --make-rprivate "$1" "$2"', shared, apart);
  const user = start('sleep', ['60'], { cwd: join(apart, 'drive') });
  t.after(user.stop);
  expectRefusal(await volume.run('unmount', join(shared, 'drive')), 1, /uses a copy of its mount at .*apart/);
  user.stop();
  await user.done;
  await volume.ok('unmount', join(shared, 'drive'));
  assert.equal(await shell('ls -A "$1/drive"', other), '');
});

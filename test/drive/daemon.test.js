import assert from 'node:assert/strict';
import { once } from 'node:events';
import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { open, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { isRunning, makeVolume, mountVolume, PASSPHRASE, prepareVolume } from '../support/cli-volume.js';
import { BIN, eventually, expectRefusal, expectStatus, run, runCli, shell, start } from '../support/run-cli.js';

const script = (name) => fileURLToPath(new URL(`../../scripts/${name}`, import.meta.url));

/** A copy of scripts/start that cannot install packages, or compile under the other tests. */
function startWithoutBuilding(checkout) {
  mkdirSync(join(checkout, 'scripts'));
  copyFileSync(script('start'), join(checkout, 'scripts/start'));
  const stubs = `. '${script('prerequisites.sh')}'\ninstall_missing() { :; }\nbuild() { :; }\n`;
  writeFileSync(join(checkout, 'scripts/prerequisites.sh'), stubs);
  symlinkSync(script('../dist'), join(checkout, 'dist'));
  return join(checkout, 'scripts/start');
}

async function assertInPool(volume, name, content) {
  rmSync(volume.home, { recursive: true });
  await volume.ok('recover', ...volume.stores.slice(0, 3));
  await volume.mount();
  assert.equal(await readFile(volume.path(name), 'utf8'), content);
}

test('unmount needs no home or passphrase, refuses a busy drive, and returns when the daemon is gone', async (t) => {
  const volume = await mountVolume(t, { env: { AWS_SECRET_ACCESS_KEY: 'a horse of a key' } });
  const pid = await volume.daemonPid();
  for (const name of ['cmdline', 'environ']) assert.doesNotMatch(readFileSync(`/proc/${pid}/${name}`, 'utf8'), /horse/);
  const options = { env: { XDG_STATE_HOME: volume.env.XDG_STATE_HOME }, cwd: volume.root };
  const file = await open(volume.path('file'), 'w');
  await file.write('written');
  expectRefusal(await runCli(['unmount', 'first drive/'], options), 1, /busy/);
  await file.write(' on');
  await file.close();
  expectStatus(await runCli(['unmount', 'first drive/'], options));
  assert.equal(volume.isMounted(), false);
  assert.equal(existsSync(join(volume.home, 'control.sock')), false);
  await assertInPool(volume, 'file', 'written on');
  assert.equal(isRunning(pid), false);
});

test('SIGTERM on a busy drive and a plain umount both finish cleanly', async (t) => {
  const volume = await makeVolume(t);
  const foreground = volume.start('mount', volume.mountPoint, '--foreground');
  await eventually('it is mounted', () => foreground.output.stderr.includes('Mounted at'));
  const file = await open(volume.path('first'), 'w');
  await file.write('before the signal');
  foreground.child.kill('SIGTERM');
  expectStatus(await foreground.done);
  await file.close().catch(() => {});
  assert.equal(volume.isMounted(), false);
  await assertInPool(volume, 'first', 'before the signal');

  await writeFile(volume.path('second'), 'before umount');
  await shell('fusermount3 -u "$1"', volume.mountPoint);
  const status = await volume.json('status');
  assert.deepEqual([status.pendingBytes, status.mount], [0, null]);
  await assertInPool(volume, 'second', 'before umount');
});

test('commands that start together wait for each other, and of two mounts one wins', async (t) => {
  const volume = await makeVolume(t);
  const folders = [volume.mountPoint, volume.elsewhere('other').mountPoint];
  const [mounts] = await Promise.all([
    Promise.all(folders.map((folder) => volume.run('mount', folder))),
    ...['a', 'b', 'c'].map((name) => volume.ok('snapshot', 'create', name)),
  ]);
  assert.deepEqual(mounts.map(({ status }) => status).sort(), [0, 1]);
  assert.match(mounts.find(({ status }) => status === 1).stderr, /already mounted/);
  assert.deepEqual((await volume.json('snapshot', 'list')).map(({ name }) => name).sort(), ['a', 'b', 'c']);
});

test('a path may be inside the volume, under the mount point, relative, or not UTF-8, also after an unmount', async (t) => {
  const volume = await mountVolume(t);
  await shell(
    'cd "$1"; mkdir sub; echo data > sub/$\'caf\\xe9\'; ln sub/caf* sub/file; ln -s "$1" ../link',
    volume.mountPoint,
  );
  await volume.ok('sync');
  const expected = await volume.json('locate', 'sub/file');
  assert.deepEqual(
    expected.stripes.map(({ packed, units }) => [packed, units.length]),
    [[true, 5]],
  );
  for (const path of ['/sub/file', volume.path('sub/file'), 'link/sub/../sub/file']) {
    assert.deepEqual(await volume.json('locate', path), expected, path);
  }
  const args = ['-c', 'exec "$@" locate --json caf*', 'bash', process.execPath, BIN];
  const { stdout } = expectStatus(await run('bash', args, { env: volume.env, cwd: volume.path('sub') }));
  assert.deepEqual(JSON.parse(stdout), expected);

  const plugIn = volume.unplug(0, 1, 2);
  await writeFile(volume.path('fresh'), 'data');
  assert.match((await volume.ok('locate', 'fresh')).stdout, /^Stripe 1 .*is not in the pool yet/);
  plugIn();
  await volume.unmount();
  assert.equal((await volume.json('locate', 'link/sub/file')).stripes.length, 1);
  assert.match((await volume.ok('import', 'passphrase', volume.path('sub'))).stdout, / to \/sub\/passphrase in the/);
});

test('unattended: readiness, metrics on loopback and a scheduled scrub that repairs', async (t) => {
  const volume = await makeVolume(t);
  const taken = createServer().listen(0, '127.0.0.1');
  await once(taken, 'listening');
  const port = String(taken.address().port);
  const refused = await volume.run('mount', volume.mountPoint, '--metrics-port', port).finally(() => taken.close());
  expectRefusal(refused, 1, /already in use/);

  const tools = join(volume.root, 'tools');
  mkdirSync(tools);
  writeFileSync(join(tools, 'systemd-notify'), '#!/bin/sh\necho "$@" > "$NOTIFY_SOCKET"\n', { mode: 0o755 });
  const notified = join(volume.root, 'notified');
  Object.assign(volume.env, { PATH: `${tools}:${process.env.PATH}`, NOTIFY_SOCKET: notified });
  await volume.mount('--metrics-port', port, '--scrub-every', '2s');
  const readiness = await eventually('systemd is told', () => existsSync(notified) && readFileSync(notified, 'utf8'));
  assert.equal(readiness, `--ready --pid=${await volume.daemonPid()}\n`);

  await writeFile(volume.path('telling name'), 'data');
  await volume.ok('sync');
  const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  assert.match(metrics, /^scarfs_redundancy_left 2$/m);
  assert.equal(metrics.match(/^scarfs_store_puts_total\{store="\w+"\} [1-9]/gm).length, 5);
  const [{ store, name }] = (await volume.json('locate', 'telling name')).stripes[0].units;
  await shell('find "$1" -name "$2" -delete', store, name);
  const log = () => readFileSync(join(volume.home, 'daemon.log'), 'utf8');
  await eventually('the scrub has repaired it', () => /Scrub: safe; 1 bad unit, 1 stripe repaired/.test(log()));
  assert.doesNotMatch(log(), /telling|horse/);
  await volume.unmount();
});

test('the fstab helper passes its options on, and leaves a drive that is mounted as it is', async (t) => {
  const volume = await makeVolume(t);
  const helper = join(volume.root, 'mount.fuse.scarfs');
  symlinkSync(script('system/mount.scarfs'), helper);
  const options = `ro,_netdev,x-systemd.automount,passphrase_file=${volume.passphraseFile},node=${process.execPath}`;
  const mount = (more) =>
    run(helper, [volume.home, volume.mountPoint, '-n', '-o', options + more], {
      env: { XDG_STATE_HOME: volume.env.XDG_STATE_HOME },
    });
  expectRefusal(await mount(',xyzzy'), 2, /unknown option '--xyzzy'/);
  expectStatus(await mount(',guards=paranoid,decoys=1'));
  expectStatus(await mount(''));
  const elsewhere = await run(helper, [volume.home, volume.elsewhere('other').mountPoint, '-o', options]);
  expectRefusal(elsewhere, 1, /already mounted at/);
  await assert.rejects(writeFile(volume.path('file'), ''), { code: 'EROFS' });
  const { guards } = await volume.json('status');
  assert.deepEqual([guards.decoys, guards.mixStripes > 0], [1, true]);
});

test('scripts/start asks twice, makes a volume on five folders, mounts it, and then needs no terminal', async (t) => {
  const volume = prepareVolume(t);
  const { SCARFS_PASSPHRASE_FILE: _, ...env } = volume.env;
  const names = { NODE: process.execPath, STEP: join(BIN, '../first-drive.js'), DIR: volume.mountPoint };
  const session = start('script', ['-qec', '"$NODE" "$STEP" "$DIR"', '/dev/null'], {
    env: { ...env, ...names },
    input: null,
  });
  for (const question of ['New passphrase: ', 'The same again: ']) {
    await eventually('it asks', () => session.output.stdout.includes(question));
    session.child.stdin.write(`${PASSPHRASE}\r`);
  }
  const first = expectStatus(await session.done);
  assert.doesNotMatch(first.stdout, /Passphrase: |horse/);
  assert.match(first.stdout, /warning: No store was given/);
  assert.match(first.stdout, /3-of-5[\s\S]*Recovery key: \S+[\s\S]*mounted at .*first drive/);
  await writeFile(volume.path('file'), 'kept');
  const second = expectStatus(await run(startWithoutBuilding(volume.root), [volume.mountPoint], { env }));
  assert.match(second.stdout, /^The drive is mounted at/);
  await volume.unmount();
});

// A notice waits in the kernel for a locked page, whose reader waits for the daemon. Then the daemon is killed.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { clearDeadMount } from '../../dist/mount/mount-table.js';
import { isRunning, mountVolume } from '../support/cli-volume.js';
import { eventually, run, start } from '../support/run-cli.js';
import { mountScripted } from './scripted-mount.js';

const PATIENCE_MS = 15_000;
const MAP_THEN_READ = `
import mmap, os, sys
mapped = mmap.mmap(os.open(sys.argv[1], os.O_RDONLY), 0, prot=mmap.PROT_READ)
print('mapped', flush=True)
input()
print('reading', flush=True)
mapped[0]`;
const WRITE_AND_READ = `
import mmap, os, sys
writer = os.open(sys.argv[1], os.O_WRONLY)
mapped = mmap.mmap(os.open(sys.argv[1], os.O_RDONLY), 0, prot=mmap.PROT_READ)
print('mapped', flush=True)
if os.fork():
    while True: os.pwrite(writer, b'x', 0)
while True: mapped[::4096]`;

const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean).map(Number);

function waitsInKernel(pid) {
  const waits = (task) => /^State:\s+D/m.test(readFileSync(`/proc/${pid}/task/${task}/status`, 'utf8'));
  return readdirSync(`/proc/${pid}/task`).some(waits);
}

const noticeWaits = (daemon) => eventually('a notice waits', () => [daemon, ...childrenOf(daemon)].some(waitsInKernel));

async function startMapper(t, script, path) {
  const mapper = start('/usr/bin/python3', ['-c', script, path], { input: null });
  t.after(mapper.stop);
  await eventually('the file is mapped', () => mapper.output.stdout.includes('mapped'));
  return mapper;
}

for (const read of ['under way', 'not yet taken']) {
  test(`kill -9 frees a caller whose read is ${read}, and leaves no process`, async (t) => {
    const drive = await mountScripted(t, 'kernel');
    const reader = await startMapper(t, MAP_THEN_READ, drive.path('slow'));
    if (read === 'under way') {
      reader.child.stdin.write('\n');
      await eventually('the read waits', async () => (await drive.ask('state')).stalled === 1);
      await drive.ask('stale');
    } else {
      await drive.ask('freeze');
      reader.child.stdin.write('\n');
      await eventually('it waits', () => reader.output.stdout.includes('reading') && waitsInKernel(reader.child.pid));
      writeFileSync(join(drive.root, 'go'), '');
    }
    await noticeWaits(drive.child.pid);
    const processes = [drive.child.pid, ...childrenOf(drive.child.pid), reader.child.pid];
    drive.child.kill('SIGKILL');
    await eventually('all have ended', () => !processes.some(isRunning), PATIENCE_MS);
    assert.equal((await reader.done).signal, 'SIGBUS');
    assert.equal(await clearDeadMount(drive.mountPoint), true);
  });
}

test('notices still arrive after their sender was killed', async (t) => {
  const drive = await mountScripted(t, 'kernel');
  await drive.ask('stale');
  const sender = await eventually('there is a sender', () => childrenOf(drive.child.pid)[0], PATIENCE_MS);
  assert.equal((await stat(drive.path('fast'))).size, 4);
  process.kill(sender, 'SIGKILL');
  await drive.ask('change');
  assert.equal((await stat(drive.path('fast'))).size, 2);
});

test('a volume mounts again after kill -9 amid writes to a mapped file', async (t) => {
  const volume = await mountVolume(t);
  await writeFile(volume.path('file'), Buffer.alloc(4 << 20), { flush: true });
  for (const victims of ['the daemon', 'its children too']) {
    const user = await startMapper(t, WRITE_AND_READ, volume.path('file'));
    const daemon = await volume.daemonPid();
    try {
      await noticeWaits(daemon);
      const children = victims === 'the daemon' ? [] : childrenOf(daemon);
      for (const pid of [...children, daemon]) process.kill(pid, 'SIGKILL');
      await eventually('the daemon has ended', () => !isRunning(daemon), PATIENCE_MS);
    } catch (error) {
      await run('umount', ['-f', '-c', '-i', volume.mountPoint]);
      throw error;
    }
    await volume.mount();
    await eventually('the writer has an error', () => /Errno/.test(user.output.stderr), PATIENCE_MS);
    user.stop();
    assert.equal((await readFile(volume.path('file'))).length, 4 << 20);
  }
});

for (const command of [['mount'], ['unmount', '--force']]) {
  test(`${command.join(' ')} frees the callers of a dead daemon whose device is still open`, async (t) => {
    const volume = await mountVolume(t);
    await writeFile(volume.path('file'), 'old');
    await volume.ok('snapshot', 'create', 'starts the sender');
    const [sender] = childrenOf(await volume.daemonPid());
    // Stopped, it holds the device as it would if it were killed in the middle of a notice.
    process.kill(sender, 'SIGSTOP');
    try {
      await volume.kill();
      const reader = start('cat', [volume.path('file')]);
      volume.timeoutMs = PATIENCE_MS;
      await volume.ok(...command, volume.mountPoint);
      assert.match((await reader.done).stderr, /not connected|connection abort/);
    } finally {
      process.kill(sender, 'SIGKILL');
    }
  });
}

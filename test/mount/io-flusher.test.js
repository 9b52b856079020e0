// Few test machines have CAP_SYS_RESOURCE. Every other test mounts without it, or with it for real.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { makeVolume } from '../support/cli-volume.js';
import { eventually } from '../support/run-cli.js';

test('every thread of the daemon that takes signals asks to be an I/O flusher', async (t) => {
  const volume = await makeVolume(t);
  const [library, record] = [join(volume.root, 'preload.so'), join(volume.root, 'flushers')];
  execFileSync('cc', ['-shared', '-fPIC', fileURLToPath(new URL('io-flusher.c', import.meta.url)), '-o', library]);
  writeFileSync(record, '');
  Object.assign(volume.env, { LD_PRELOAD: library, FLUSHERS: record });
  await volume.mount();
  const tasks = `/proc/${await volume.daemonPid()}/task`;
  // Node has one thread that blocks every signal. It only waits for a debugger.
  const takesSignals = (id) => !/^SigBlk:\s+f/m.test(readFileSync(`${tasks}/${id}/status`, 'utf8'));
  const threads = readdirSync(tasks).filter(takesSignals).map(Number);
  assert.ok(threads.length > 4);
  const asked = () => new Int32Array(Uint8Array.from(readFileSync(record)).buffer);
  await eventually('all have asked', () => threads.every((id) => asked().includes(id)), 10_000);
});

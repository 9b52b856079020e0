import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { connectToDaemon } from '../../dist/src/cli/control/client.js';
import { listenForCommands } from '../../dist/src/cli/control/server.js';
import { describeFault, openLog } from '../../dist/src/cli/daemon/log.js';
import { describeFailure } from '../../dist/src/cli/output/failure.js';
import { prepareVolume } from '../support/cli-volume.js';
import { BIN, run, shell } from '../support/run-cli.js';

test('`space` says to mount again if the daemon is too old to report it', async (t) => {
  const home = join(prepareVolume(t).root, 'older');
  mkdirSync(home);
  const server = await listenForCommands(home, {
    greeting: () => ({ state: 'mounted' }),
    answer: async () => ({ health: 'healthy' }),
  });
  t.after(() => server.close());
  for (const flags of [[], ['--json']]) {
    const { status, stdout, stderr } = await run(process.execPath, [BIN, 'space', '--home', home, ...flags]);
    assert.equal(status, 1);
    assert.match(stdout + stderr, /older version\. Unmount and mount again/);
  }
});

test('the control socket carries bytes, progress and cancellation, in a home with a very long path', async (t) => {
  const home = join(prepareVolume(t).root, 'h'.repeat(200), 'o'.repeat(200));
  mkdirSync(home, { recursive: true });
  const server = await listenForCommands(home, {
    greeting: () => ({ state: 'mounted' }),
    async answer({ operation, request }, job) {
      if (operation === 'echo') return request;
      job.onProgress({ done: 1 });
      await once(job.signal, 'abort');
      job.signal.throwIfAborted();
    },
  });
  assert.equal(statSync(join(home, 'control.sock')).mode & 0o777, 0o600);
  const call = async (...args) => {
    const daemon = await connectToDaemon(home);
    return daemon.call(...args).finally(daemon.hangUp);
  };
  const request = { path: Buffer.from('caf\xe9', 'latin1'), text: '\u00e9\n'.repeat(100_000) };
  assert.deepEqual(await call('echo', request), request);
  const stop = new AbortController();
  await assert.rejects(call('wait', null, { signal: stop.signal, onProgress: () => stop.abort() }), {
    name: 'AbortError',
  });
  server.close();
  assert.deepEqual(readdirSync(home), []);
  assert.equal(await connectToDaemon(home), null);
});

test('the log is bounded and keeps the newest lines', (t) => {
  const { mountPoint: folder } = prepareVolume(t);
  const log = openLog(folder);
  for (let line = 0; line < 2000; line++) log(`${line} ${'x'.repeat(5000)}`);
  const sizes = readdirSync(folder).map((name) => statSync(join(folder, name)).size);
  assert.ok(sizes.length === 2 && sizes.every((size) => size < 520 * 1024), String(sizes));
  assert.match(readFileSync(join(folder, 'daemon.log'), 'utf8'), / 1999 x+\n$/);
});

test('an unforeseen error is logged without its message', () => {
  const described = describeFault(new RangeError('cannot read\ntaxes.pdf'));
  assert.match(described, /^RangeError .*daemon-parts\.test\.js/);
  assert.doesNotMatch(described, /taxes/);
});

test('a missing addon is explained', () => {
  const { message } = describeFailure(new Error('Could not locate the bindings file. Tried:\n a\n b'));
  assert.match(message, /install scripts were blocked.*npm rebuild/);
});

test('the process ends although a thread never returns', async (t) => {
  const pipe = join(prepareVolume(t).root, 'pipe');
  await shell('mkfifo "$1"', pipe);
  const code = `
    import { open } from 'node:fs';
    import { exitSoon } from '${new URL('../../dist/src/cli/output/exit.js', import.meta.url)}';
    open(process.argv[1], () => {});
    exitSoon();`;
  const result = await run('timeout', ['30', process.execPath, '--input-type=module', '-e', code, pipe]);
  assert.equal(result.stderr, '');
  assert.notEqual(result.status, 124);
});

import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { Alerts } from '../../dist/src/cli/alerts/alert.js';
import { rememberedIn } from '../../dist/src/cli/config/settings.js';
import { excludesOf } from '../../dist/src/cli/input/backup-options.js';
import { makeVolume } from '../support/cli-volume.js';

function scratchFolder(t) {
  const folder = fs.mkdtempSync(join(tmpdir(), 'scarfs-'));
  t.after(() => fs.rmSync(folder, { recursive: true }));
  return folder;
}

test('settings that were edited by hand are understood, or refused with the place of the fault', (t) => {
  const home = scratchFolder(t);
  const read = (bytes) => {
    fs.writeFileSync(join(home, 'config.json'), bytes, { mode: 0o600 });
    return rememberedIn(home);
  };
  assert.deepEqual(read(Buffer.from('\ufeff{"source": "~/a",\r\n"keep-daily": 7}\r\n', 'utf16le')), {
    source: [join(homedir(), 'a')],
    keepDaily: 7,
  });
  for (const [text, fault] of [
    ['{\n"rekey": "off",\n}', /not JSON at line 3/],
    ['{\n// secret\n}', /^(?!.*secret).*not JSON at line 2/],
    [' \n', /is empty/],
    ['[]', /not a JSON object/],
    ['{"exclude": null}', /gives exclude a value/],
    ['{"source": ["Documents"]}', /source is invalid. Documents must begin with \//],
  ])
    assert.throws(() => read(text), { message: fault });
});

test('a pattern may begin with the home folder', async () => {
  const home = homedir();
  assert.deepEqual(await excludesOf({ exclude: ['~/a', '!$HOME/a/b', '~*', 'a/~/b'] }), [
    ...['~/a', `${home}/a`, '!$HOME/a/b', `!${home}/a/b`],
    ...['~*', 'a/~/b'],
  ]);
});

test('settings are set as people type them, and a rule on the command line leaves the others in force', async (t) => {
  const volume = await makeVolume(t, { stores: 2 });
  await volume.ok('config', 'set', 'keep_yearly=2');
  await volume.ok('config', 'set', 'exclude-caches');
  assert.deepEqual(await volume.json('config'), { 'keep-yearly': '2', 'exclude-caches': true });
  for (const year of ['2001', '2002']) await volume.ok('snapshot', 'create', year, '--time', `${year}-06-01`);
  assert.deepEqual((await volume.json('snapshot', 'prune', '--keep-last', '1')).deleted, []);
  assert.deepEqual((await volume.json('snapshot', 'prune', '--keep-yearly', '1')).deleted, ['2001']);
});

test("the guide's recipes call mail, the desktop and the monitor when they say they do", async (t) => {
  const home = scratchFolder(t);
  const guide = fs.readFileSync(new URL('../../docs/alerts.md', import.meta.url), 'utf8');
  const recipes = [...guide.matchAll(/```sh\n(#!\/bin\/sh\n[^`]*)```/g)].map(([, script]) => script);
  const calls = join(home, 'calls');
  for (const name of ['mail', 'notify-send', 'curl'])
    fs.writeFileSync(join(home, name), `#!/bin/sh\necho "${name} $* $(cat)" >>'${calls}'\n`, { mode: 0o755 });
  const alerts = new Alerts(home, `PATH='${home}':$PATH\n${recipes.join('')}`, assert.fail);
  const callsFor = async (event, exitStatus, facts) => {
    fs.writeFileSync(calls, '');
    await alerts.send({ event, exitStatus, facts, message: '-a * $(b)' });
    return fs.readFileSync(calls, 'utf8');
  };
  assert.match(await callsFor('backup', 0), /^notify-send --urgency low .*\ncurl .*\n$/);
  assert.match(
    await callsFor('backup', 1),
    /^mail .*backup failed .* -a \* \$\(b\)\nnotify-send --urgency critical .*\n$/,
  );
  assert.match(await callsFor('backup', 0, { WARNINGS: 1 }), /^mail .*backup ok/);
  assert.match(await callsFor('scrub', 0), /^notify-send .*\n$/);
  assert.match(await callsFor('health', 0), /^mail .*health ok.*\nnotify-send .*\n$/);
});

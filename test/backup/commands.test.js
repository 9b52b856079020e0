import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, PASSPHRASE, prepareVolume, QUICK_KDF } from '../support/cli-volume.js';
import { plant } from '../support/open-drive.js';
import { eventually, expectRefusal, expectStatus, shell } from '../support/run-cli.js';

const configure = (volume, config) =>
  fs.writeFileSync(join(volume.home, 'config.json'), JSON.stringify(config), { mode: 0o600 });

/** An alert command, and a function that gives the variables of each of its runs so far. */
function alertRecorder(volume) {
  const path = join(volume.root, 'alerts');
  const shellCommand = `echo "$(env | grep ^SCARFS_ | tr '\\n' '\\t')" >>'${path}'; echo chatter`;
  const variablesOf = (line) =>
    Object.fromEntries([...line.matchAll(/SCARFS_(\w+)=([^\t]*)/g)].map((match) => match.slice(1)));
  return [
    shellCommand,
    () => (fs.existsSync(path) ? fs.readFileSync(path, 'utf8').split('\n').slice(0, -1).map(variablesOf) : []),
  ];
}

test('a named volume backs up with no flag and no variable, and names are printed safely', async (t) => {
  const volume = prepareVolume(t, { stores: 2 });
  const name = ['--volume', 'photos'];
  delete volume.env.SCARFS_HOME;
  await volume.ok('init', ...name, ...QUICK_KDF, ...volume.stores);
  delete volume.env.SCARFS_PASSPHRASE_FILE;
  plant(volume.root, { 'tree/a\x1b[2J\nb': 'one', 'tree/x.iso': 'x', 'tree/caf\u00e9': 'x' });
  fs.writeFileSync(join(volume.root, 'excludes'), Buffer.from('\ufeff*.iso\r\ncaf\u00e9\r\n', 'utf16le'));
  await volume.ok('config', 'set', 'passphrase-command', `echo '${PASSPHRASE}'`, ...name);
  await volume.ok('config', 'add', 'source', 'tree', ...name);
  expectRefusal(await volume.run('config', 'set', 'guards', 'high', ...name), 2, /guards is invalid.*off, standard/);
  assert.deepEqual((await volume.json('config', ...name)).source, [join(volume.root, 'tree')]);
  const { stdout } = await volume.ok('backup', '--exclude-file', 'excludes', '--name', 'first', '-v', ...name);
  const safeName = '/tree/a\\x1b[2J\\x0ab';
  assert.ok(stdout.startsWith(`+ ${safeName}\n`), stdout);
  assert.match(stdout, /Files: 1 new, 0 changed, 0 removed, 0 unchanged.\nRead 3 B and added 3 B/);
  assert.equal((await volume.ok('ls', '-R', ...name)).stdout, `/tree\n${safeName}\n`);
  assert.equal((await volume.ok('cat', '.snapshots/latest/tree/a\x1b[2J\nb', ...name)).stdout, 'one');
  const [listed] = await volume.json('volumes');
  assert.deepEqual([listed.name, listed.present, listed.mountPoint], ['photos', true, null]);
  expectRefusal(await volume.run('status', '--volume', 'fotos'), 1, /no volume named fotos. There are: photos/);

  fs.chmodSync(join(listed.home, 'config.json'), 0o666);
  const refused = expectStatus(await volume.run('ls', ...name), 2);
  assert.match(refused.stderr, /commands in .* are not run.*\n.*A passphrase is needed/);
});

test('the alert command hears of backups, scrubs and each change of health, once', async (t) => {
  const volume = await makeVolume(t, { stores: 2, init: ['-k', '1'] });
  const [shellCommand, alerts] = alertRecorder(volume);
  configure(volume, { 'alert-command': shellCommand, decoys: 1, rekey: 'off' });
  plant(volume.root, { 'tree/file': 'text' });
  await volume.json('backup', 'tree');
  expectStatus(await volume.run('backup', '$(touch injected)'), 1);
  assert.equal((await volume.json('locate', '/tree/file')).stripes[0].decoys.length, 1, 'every command has the guards');
  await volume.ok('scrub');
  const plugIn = volume.unplug(0);
  expectStatus(await volume.run('backup', 'tree'), 3);
  expectStatus(await volume.run('scrub'), 3);
  plugIn();
  await volume.ok('sync');
  assert.deepEqual(
    alerts().map(({ EVENT, RESULT }) => `${EVENT} ${RESULT}`),
    ['backup ok', 'backup failed', 'scrub ok', 'health degraded', 'backup degraded', 'scrub degraded', 'health ok'],
  );
  const [first, failure, , change] = alerts();
  assert.deepEqual(
    [first.NEW, first.HOME, first.VOLUME, first.PASSPHRASE_FILE],
    ['1', volume.home, 'first-home', undefined],
  );
  assert.match(failure.MESSAGE, /\$\(touch injected\): no such file/);
  assert.ok(!fs.existsSync(join(volume.root, 'injected')));
  assert.deepEqual([change.HEALTH, change.PREVIOUS_HEALTH], ['degraded', 'safe']);
  const { lastScrubMs, lastBackupMs, lastSyncMs } = await volume.json('status');
  assert.ok(0 < lastScrubMs && lastScrubMs < lastBackupMs && lastBackupMs < lastSyncMs, 'only a whole scrub counts');
});

test('a mount has the options that its home remembers, makes snapshots, and tells of a store that goes', async (t) => {
  const volume = await makeVolume(t, { stores: 2, init: ['-k', '1'] });
  const [shellCommand, alerts] = alertRecorder(volume);
  const schedule = { 'snapshot-every': '1s', 'snapshot-keep': '1' };
  configure(volume, {
    'mount-point': volume.mountPoint,
    rekey: 'off',
    decoys: '2',
    ...schedule,
    'alert-command': shellCommand,
  });
  await volume.ok('mount', '--decoys', '0');
  const latestHas = (text) =>
    shell('cat "$1" 2>/dev/null || true', volume.path('.snapshots/latest/file')).then((found) => found === text);
  for (const text of ['one', 'two']) {
    await fs.promises.writeFile(volume.path('file'), text);
    await eventually(`a snapshot has ${text}`, () => latestHas(text));
  }
  await eventually(
    'the first is pruned',
    async () => (await fs.promises.readdir(volume.path('.snapshots'))).length === 1,
  );
  const { leftOut } = await volume.json('backup', '.', '--to', '/backups');
  assert.deepEqual(leftOut, [volume.mountPoint, volume.home, ...volume.stores]);
  assert.ok(await latestHas('two'));

  const elsewhere = volume.elsewhere('other');
  const status = await elsewhere.json('status', volume.path('backups'));
  assert.deepEqual([status.home, status.guards.decoys, status.pendingMoves], [volume.home, 0, 0]);
  assert.match(
    (await volume.ok('status')).stdout,
    /FULL.*\n.*\[[#-]{10}\] +\d+%.*Last backup +\d{4}.*\nLast scrub +none/s,
  );
  volume.unplug(0);
  await fs.promises.writeFile(volume.path('file'), 'three');
  await eventually('the daemon tells', () =>
    alerts().some(({ EVENT, HEALTH }) => EVENT === 'health' && HEALTH === 'degraded'),
  );
  expectStatus(await volume.run('unmount'), 3);
});

test('originals are found by their bytes and by a relative path, and a dry run names what it would prune', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const tree = join(volume.root, 'tree');
  await shell(`mkdir "$1"; cd "$1"; echo text >$'caf\\xe9'; echo mine >file`, tree);
  await volume.ok('backup', tree, '--name', 'first');
  assert.equal((await volume.ok('find', 'caf\\xe9')).stdout, '/tree/caf\\xe9\n');
  assert.equal((await volume.ok('cat', './tree/file')).stdout, 'mine\n');
  assert.match((await volume.ok('backup', tree, '--keep-last', '1', '-n')).stdout, /^Would prune first$/m);
});

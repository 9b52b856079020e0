import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { makeVolume, mountVolume, PASSPHRASE, prepareVolume, QUICK_KDF } from '../support/cli-volume.js';
import { BIN, eventually, expectRefusal, expectStatus, run, runCli, start } from '../support/run-cli.js';
import { fingerprint } from '../support/stored-units.js';

test('init refuses what cannot work, and leaves nothing behind', async (t) => {
  const volume = prepareVolume(t, { env: { AWS_SHARED_CREDENTIALS_FILE: '/dev/null', AWS_CONFIG_FILE: '/dev/null' } });
  const [a, b, c] = volume.stores;
  mkdirSync(a);
  symlinkSync(a, join(volume.root, 'link'));
  const before = readdirSync(volume.root, { recursive: true });
  const cases = [
    [['-k', '3', '-n', '2', a, b, c], /\bk\b.*\bn\b/],
    [['-n', '4', a, b, c], /4.*3|3.*4/],
    [['-n', '6'], /6.*5|5.*6/],
    [[a, b, `${a}/`], /twice|same/],
    [[a, b, 'link'], /twice|same/],
    [[a, 'ftp://host/x'], /no kind of store/],
    [['-n', '2', a], /is only 1 store,/],
    [[a, 's3:/bucket/x'], /Begin it with s3:\/\//],
    [[a, 'peer:secret@key'], /^(?!.*secret).*Begin it with peer:\/\//],
    [[a, 'host:/pool'], /lacks its ":\/\/"/],
    [[a, 's3://bucket?endpoint=127.0.0.1:1&colour=red'], /unknown option/],
    [[a, 's3://bucket?endpoint=127.0.0.1:1&profile=no-such-one'], /profile "no-such-one" is missing/],
    [[a, 'peer://abc'], /not a whole peer:/],
    [[a, 'swarm://abc'], /not a whole swarm:/],
    [['--unit-size', '3', a, b], /unit size/i],
  ];
  for (const [args, pattern] of cases) {
    expectRefusal(await volume.run('init', ...QUICK_KDF, ...args), 2, pattern);
    assert.deepEqual(readdirSync(volume.root, { recursive: true }), before, args.join(' '));
  }
});

test('an existing volume is not harmed by init, a wrong passphrase or a bad mount point', async (t) => {
  const volume = await makeVolume(t);
  const before = fingerprint(...volume.stores);
  const other = volume.elsewhere('other');
  const fresh = join(volume.root, 'fresh');
  writeFileSync(join(volume.root, 'wrong'), 'wrong horse');
  expectRefusal(await volume.run('init', fresh), 1, /already a volume/);
  const used = await other.run('init', ...QUICK_KDF, fresh, volume.stores[0]);
  expectRefusal(used, used.status === 2 ? 2 : 1, /st\u00f6re 0.*(already|belongs)/);
  expectRefusal(await volume.run('mount', volume.mountPoint, '--passphrase-file', 'wrong'), 1, /passphrase/i);
  expectRefusal(await other.run('--passphrase-file', 'wrong', 'recover', ...volume.stores), 1, /passphrase/i);
  writeFileSync(join(volume.root, 'mistyped'), volume.recoveryKey.slice(0, -1));
  expectRefusal(await volume.run('status', '--passphrase-file', 'mistyped'), 1, /recovery key has a mistake/);
  expectRefusal(await other.run('--passphrase-file', 'mistyped', 'recover', ...volume.stores), 1, /key has a mistake/);
  expectRefusal(
    await volume.run('store', 'add', 'wrong'),
    1,
    /^scarfs: The store \S+ is not a folder.* table:\/\/\S+wrong/,
  );
  expectRefusal(await volume.run('status', '--passphrase-file', 'absent'), 1, /absent: no such file/);
  expectRefusal(await volume.run('status', '--passphrase-command', 'exit 7'), 1, /exit status 7/);
  expectRefusal(await runCli(['status', '--home', volume.home]), 2, /no terminal/);
  expectRefusal(await other.run('status'), 1, /no volume in/);
  expectRefusal(await volume.run('mount', 'absent'), 1, /no such file/);
  expectRefusal(await volume.run('mount', 'wrong'), 1, /not a directory/);
  expectRefusal(await volume.run('unmount', volume.mountPoint), 1, /No scarfs volume is mounted/);
  expectRefusal(await volume.run('locate', '/absent'), 1, /absent.*no such file/i);
  assert.deepEqual([existsSync(fresh), existsSync(other.home), volume.isMounted()], [false, false, false]);
  assert.deepEqual(fingerprint(...volume.stores), before);
});

test('a store or the home inside the mount point is refused, also through a symlink', async (t) => {
  const volume = prepareVolume(t, { stores: (root) => ['a', 'link/b'].map((name) => join(root, name)) });
  symlinkSync(volume.mountPoint, join(volume.root, 'link'));
  await volume.init();
  expectRefusal(await volume.run('mount', volume.mountPoint), 2, /store .*b is inside the mount point/);
  expectRefusal(await volume.run('mount', volume.root), 2, /home .* is inside the mount point/);
  assert.equal(volume.isMounted(), false);
});

test('init lists its stores, and it and store add name the folders that they make', async (t) => {
  const volume = prepareVolume(t, {
    stores: (root) => ['old', 'new', 'dsik/deep/pool'].map((name) => join(root, name)),
  });
  const [old, ...made] = volume.stores;
  mkdirSync(old);
  const { stdout, stderr } = await volume.ok('init', ...QUICK_KDF, ...volume.stores);
  assert.ok(stdout.includes(`3 stores:\n  ${volume.stores.join('\n  ')}\n`), stdout);
  assert.ok(stderr.includes(`Made the folders ${made.join(', ')}.`), stderr);
  assert.deepEqual(stderr.match(/\S+(?= did not exist)/g), [join(volume.root, 'dsik')]);
  assert.match((await volume.ok('store', 'add', 'typo/pool')).stderr, /folder \S+pool\.\n.*typo did not exist/);
});

test('a passphrase may look like a recovery key', async (t) => {
  const volume = prepareVolume(t);
  writeFileSync(volume.passphraseFile, 'SCARFS1-1234567');
  await volume.init();
  await volume.ok('status');
});

test('init warns of a space that cannot be seen in the passphrase', async (t) => {
  const volume = prepareVolume(t);
  writeFileSync(volume.passphraseFile, 'echoed on Windows \r\n');
  assert.match((await volume.ok('init', ...QUICK_KDF, ...volume.stores)).stderr, /warning: .*space at one end/);
});

test('a mounted volume refuses a second mount, and a store inside itself', async (t) => {
  const volume = await mountVolume(t);
  const other = volume.elsewhere('other');
  symlinkSync(volume.mountPoint, join(volume.root, 'link'));
  expectRefusal(await volume.run('mount', other.mountPoint), 1, /already mounted at .*first drive/);
  expectRefusal(await volume.run('store', 'add', 'link/new'), 2, /inside the mount point/);
  expectRefusal(await volume.run('store', 'set', volume.stores[0], '--path', 'link'), 2, /inside the mount point/);
  assert.deepEqual(readdirSync(volume.mountPoint), []);
  await volume.unmount();
});

test('without /dev/fuse, mount says so', async (t) => {
  const volume = await makeVolume(t);
  const script = 'mount -t tmpfs none /dev && touch /dev/null && exec "$@"';
  const args = ['-Urm', 'sh', '-c', script, 'sh', process.execPath, BIN, 'mount', volume.mountPoint];
  expectRefusal(await run('unshare', args, { env: volume.env }), 1, /\/dev\/fuse is missing/);
});

test('one passphrase opens the volume from a file, a command or a terminal', async (t) => {
  const volume = await makeVolume(t);
  const decomposed = PASSPHRASE.normalize('NFD');
  writeFileSync(volume.passphraseFile, Buffer.from(`\ufeff${decomposed}\r\n`, 'utf16le'));
  await volume.ok('status');
  await volume.ok('--passphrase-command', `echo '${PASSPHRASE}'`, 'status');
  const env = { SCARFS_HOME: volume.home, NODE: process.execPath, BIN, TERM: 'xterm' };
  expectStatus(await runCli(['status', '--passphrase-file', '-'], { env, input: PASSPHRASE }));

  const onTerminal = async (more) => {
    const options = { env: { ...env, ...more }, input: null };
    const session = start('script', ['-qec', '"$NODE" "$BIN" status', '/dev/null'], options);
    await eventually('it asks', () => session.output.stdout.includes('Passphrase: '));
    session.child.stdin.write(`${decomposed}\r`);
    return expectStatus(await session.done).stdout;
  };
  const shown = await onTerminal({ NO_COLOR: '' });
  assert.ok(shown.includes('\x1b[1;32mSafe') && !shown.includes('horse'), shown);
  assert.ok(!(await onTerminal({ NO_COLOR: '1' })).includes('\x1b[1;'));
});

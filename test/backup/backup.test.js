import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { System } from '../../dist/src/transfer/system.js';
import { letTimesSettle, openedDrive, plant, sourceAt } from '../support/open-drive.js';
import { shell } from '../support/run-cli.js';
import { assertSameTree, makeSampleTree } from '../support/sample-tree.js';
import { AS_ROOT } from '../support/small-disk.js';

const NOBODY = 65_534;
const NEW_FILE = { mode: fs.constants.S_IFREG | 0o644, umask: 0, uid: 0, gid: 0 };
const counts = (report) => [report.new, report.changed, report.removed, report.unchanged];
const textOf = (...path) => fs.readFileSync(join(...path), 'utf8');
const linksIn = (folder) => shell(`cd "$1"; find . -type f -printf '%p %n\\n' | sort`, folder);

test('a second backup reads nothing, and a third only what has changed', async (t) => {
  const { root, tree, drive, backup, exported } = await openedDrive(t);
  makeSampleTree(root);
  await shell(`cd "$1"; mkfifo fifo; truncate -s 300K holes; echo end >>holes; echo x >$'caf\\xe9'`, tree);
  await System.load().setXattr(Buffer.from(join(tree, 'holes')), Buffer.from('user.a'), Buffer.from('b'));
  const first = await backup();
  assert.deepEqual([counts(first), first.failed, first.sync.outcome], [[36, 0, 0, 0], [], 'synced']);
  assert.ok(first.bytesAdded > 4_000_000 && first.bytesAdded < 4_300_000, 'holes and links add nothing');
  const second = await backup();
  assert.deepEqual([counts(second), second.bytesRead, second.totalBytes], [[0, 0, 0, 36], 0, first.totalBytes]);
  assert.deepEqual(await drive.browser.diff(first.snapshot, second.snapshot), { added: [], removed: [], changed: [] });

  await shell('cd "$1"; rm fifo; echo new >new; echo y >caf?; ln -sfn elsewhere symlink', tree);
  const third = await backup({ lists: true });
  assert.deepEqual([counts(third), third.bytesRead], [[1, 2, 1, 33], 6]);
  assert.deepEqual(
    third.paths.map(({ change, path }) => `${change} ${path}`),
    ['changed /tree/caf\\xe9', 'new /tree/new', 'changed /tree/symlink', 'removed /tree/fifo'],
  );
  assert.equal((await drive.status()).pendingMoves, 0);
  await assertSameTree(await exported('/tree'), tree);
});

test('no change hides behind an old size and mtime', async (t) => {
  const { tree, drive, backup, exported } = await openedDrive(t);
  plant(tree, { edited: 'one', 'a/x': 'aaa', 'b/x': 'bbb', mode: 'same', first: 'twin', 'in the volume': 'mine' });
  await shell('cd "$1"; ln first second; cp -p first third; find . -exec touch -d @1000 {} +', tree);
  await backup();
  await shell(
    `cd "$1"; echo -n two >edited; mv a c; mv b a; mv c b; chmod 600 mode
    rm second third; cp -p first second; ln first third; touch -d @1000 edited`,
    tree,
  );
  const { fileSystem } = drive;
  const { ino } = fileSystem.lookup(fileSystem.lookup(1, Buffer.from('tree')).ino, Buffer.from('in the volume'));
  await fileSystem.write(ino, 0, Buffer.from('MINE'));
  fileSystem.setattr(ino, { mtime: { s: 1000, ns: 0 } });
  const report = await backup();
  const copy = await exported('/tree');
  await assertSameTree(copy, tree);
  assert.equal(await linksIn(copy), await linksIn(tree));
  assert.equal(report.bytesAdded, 'two aaa bbb twin mine'.replaceAll(' ', '').length, 'a new mode stores nothing');
});

test('each kind of node may become each other', async (t) => {
  const { tree, backup, exported } = await openedDrive(t);
  const kinds = {
    f: 'echo text >$n',
    d: 'mkdir -p $n/deep; echo in >$n/deep/file',
    s: 'ln -s nowhere $n',
    h: 'ln 0 $n',
  };
  const make = (place) =>
    Object.keys(kinds)
      .flatMap((a) => Object.keys(kinds).map((b) => `n=${a}${b}; rm -rf $n; ${kinds[[a, b][place]]}`))
      .join('\n');
  plant(tree, { 0: 'linked' });
  await shell(`cd "$1"; ${make(0)}`, tree);
  await backup();
  await shell(`cd "$1"; ${make(1)}`, tree);
  const [planned, done] = [await backup({ dryRun: true }), await backup()];
  assert.deepEqual([done.failed, planned.new, planned.removed], [[], done.new, done.removed]);
  const copy = await exported('/tree');
  await assertSameTree(copy, tree);
  assert.equal(await linksIn(copy), await linksIn(tree));
});

test('excludes go as in .gitignore, and what becomes excluded leaves the copy', async (t) => {
  const { root, tree, backup, paths } = await openedDrive(t);
  const tag = 'Signature: 8a477f597d28d172789f06886806bc55\n';
  const names = 'a.log A.LOG keep.log top sub/top build/x sub/build sub/b.log whole/x dot/x cache/x false/x'.split(' ');
  plant(tree, {
    ...Object.fromEntries(names.map((name) => [name, name])),
    'cache/CACHEDIR.TAG': tag,
    'false/CACHEDIR.TAG': '',
  });
  await backup();
  const excludes = ['# note', '', '*.log', '!keep.log', '/top', 'build/', `${tree}/whole`, './dot'];
  assert.equal((await backup({ excludes, excludeCaches: true })).removed, 7);
  const left = 'A.LOG cache cache/CACHEDIR.TAG false false/CACHEDIR.TAG false/x keep.log sub sub/build sub/top';
  assert.deepEqual(await paths('/tree'), left.split(' '));

  const mounted = join(tree, 'sub/disk');
  await shell(`mkdir "$1"; ${AS_ROOT}mount -t tmpfs -o mode=777 none "$1"; echo x >"$1/x"`, mounted);
  const request = {
    sources: [{ ...sourceAt(root), name: Buffer.from('all') }],
    to: Buffer.from('/a/b'),
    oneFileSystem: true,
  };
  const { leftOut } = await backup(request).finally(() => shell(`${AS_ROOT}umount "$1"`, mounted));
  assert.deepEqual(leftOut, [...['a', 'b', 'home'].map((name) => join(root, name)), mounted]);
  assert.deepEqual(
    (await paths('/a/b/all')).filter((path) => /^[^/]*$|disk/.test(path)),
    ['tree', 'tree/sub/disk'],
  );
});

test('a source that is missing, empty or ill-placed is refused before anything changes', async (t) => {
  const { root, tree, drive, backup, paths } = await openedDrive(t);
  const other = join(root, 'other');
  plant(root, { 'tree/file': 'text', 'other/file': 'text', 'elsewhere/tree/file': 'text' });
  const sources = [sourceAt(other), sourceAt(tree)];
  await backup({ sources });
  plant(other, { new: 'text' });
  await assert.rejects(
    backup({ sources, excludes: ['file'] }),
    /tree: it is empty, or all excluded.*Nothing was changed/,
  );
  fs.rmSync(tree, { recursive: true });
  await assert.rejects(backup({ sources }), /tree: no such file or directory. Nothing was changed/);
  fs.writeFileSync(tree, 'a file');
  await assert.rejects(backup({ sources }), /it is no folder/);
  fs.rmSync(tree);
  fs.mkdirSync(join(tree, 'lost+found'), { recursive: true });
  await assert.rejects(backup({ sources }), /it is empty.*--allow-empty/);
  for (const [request, message] of [
    [{ sources: [sourceAt(tree), sourceAt(join(root, 'elsewhere/tree'))] }, /would both become \/tree/],
    [{ sources: [sourceAt(join(root, 'home/journal'))] }, /own home or store/],
    [{ to: Buffer.from('/.snapshots/x') }, /cannot be written/],
    [{ name: 'a/b' }, /named like a file/],
    [{ keep: { daily: 0 } }, /keep no snapshot/],
  ])
    await assert.rejects(backup(request), { kind: 'usage', message });
  assert.deepEqual(
    [await paths('/tree'), await paths('/other'), drive.listSnapshots().length],
    [['file'], ['file'], 1],
  );
  assert.equal((await backup({ sources, allowEmpty: true })).removed, 1);
});

test('a source that goes away half way deletes nothing, and a file that does is no failure', async (t) => {
  const { tree, drive, backup, paths } = await openedDrive(t);
  const many = Array.from({ length: 30 }, (_, index) => [`${10 + index}/file`, 'text']);
  plant(tree, Object.fromEntries(many));
  await backup();
  const once = (action) => ({ onProgress: () => fs.existsSync(join(tree, '39')) && action() });
  await assert.rejects(
    backup(
      {},
      once(() => fs.renameSync(tree, `${tree}.away`)),
    ),
    /went away while it was read/,
  );
  assert.deepEqual([(await paths('/tree')).length, drive.listSnapshots().length], [60, 1]);
  fs.renameSync(`${tree}.away`, tree);
  const report = await backup(
    {},
    once(() => fs.rmSync(join(tree, '39'), { recursive: true })),
  );
  // It may have been moved to where the backup had been already.
  assert.deepEqual([counts(report), report.failed, (await paths('/tree')).length], [[0, 0, 0, 29], [], 60]);
  assert.match(report.warnings.join(), /went away during the backup.*39$/);
  assert.deepEqual(counts(await backup()), [0, 0, 1, 29]);
});

test('what was in the place of a copy, and was no backup, is kept in a snapshot', async (t) => {
  const { root, tree, drive, backup, exported } = await openedDrive(t);
  plant(root, { 'mine/only copy': 'precious', 'tree/file': 'text' });
  await drive.importTree({ source: Buffer.from(join(root, 'mine')), path: Buffer.from('/tree') });
  const { warnings } = await backup({ keep: { last: 1 } });
  const [rescue] = drive.listSnapshots();
  assert.match(warnings[0], new RegExp(`no backup of .*${rescue.name}`));
  assert.equal(textOf(await exported(`/.snapshots/${rescue.name}/tree`), 'only copy'), 'precious');
  plant(tree, { file: 'other text' });
  assert.deepEqual((await backup({ keep: { last: 1 } })).warnings, []);
  assert.deepEqual(
    drive.listSnapshots().map(({ kept }) => kept),
    [true, undefined],
  );
});

test('a dry run changes nothing, and an interrupted backup is taken up', async (t) => {
  const { tree, drive, backup, exported, paths } = await openedDrive(t);
  plant(
    tree,
    Object.fromEntries(Array.from({ length: 700 }, (_, index) => [`${index % 2}/${index}`, randomBytes(100)])),
  );
  const planned = await backup({ dryRun: true, to: Buffer.from('/new') });
  assert.deepEqual([planned.new, planned.bytesAdded, planned.bytesRead, planned.snapshot], [700, 70_000, 0, null]);
  assert.deepEqual(await paths('/'), []);
  const stop = new AbortController();
  const job = { signal: stop.signal, onProgress: ({ done }) => done >= 40_000 && stop.abort() };
  await assert.rejects(backup({}, job), { name: 'AbortError' });
  assert.deepEqual(drive.listSnapshots(), []);
  const request = { sources: [sourceAt(tree)] };
  const [resumed, second] = await Promise.allSettled([drive.backup(request), drive.backup(request)]);
  assert.deepEqual([counts(resumed.value), resumed.value.warnings, second.reason.kind], [[300, 0, 0, 400], [], 'busy']);
  await assertSameTree(await exported('/tree'), tree);
});

test('an unchanged file whose copy is lost is stored again', async (t) => {
  const { tree, drive, backup, exported } = await openedDrive(t);
  plant(tree, { large: randomBytes(200_000), small: 'text' });
  await backup();
  for (const { store, name } of (await drive.locate('/tree/large')).stripes[0].units) fs.rmSync(join(store, name));
  assert.ok((await drive.scrub({})).lost.includes('tree/large'));
  assert.deepEqual(counts(await backup()), [0, 1, 0, 1]);
  await assertSameTree(await exported('/tree'), tree);
});

test('import --overwrite stores only what has changed, and removes nothing', async (t) => {
  const { tree, drive, exported } = await openedDrive(t);
  plant(tree, { same: randomBytes(200_000), edited: 'one', gone: 'stays' });
  const request = { source: Buffer.from(tree), path: Buffer.from('/tree'), overwrite: true };
  await letTimesSettle();
  await drive.importTree(request);
  await drive.createSnapshot('before');
  await shell('cd "$1"; touch -r edited gone; echo -n two >edited; touch -r gone edited; rm gone', tree);
  const { files, bytes } = await drive.importTree(request);
  assert.deepEqual([files, bytes], [2, 200_003]);
  assert.deepEqual(await drive.browser.diff('before'), { added: [], removed: [], changed: ['/tree/edited'] });
  assert.equal(textOf(await exported('/tree'), 'edited'), 'two');
});

test('without root, what cannot be read is named and keeps its copy', async (t) => {
  if (process.geteuid() === 0) process.seteuid(NOBODY);
  const { tree, backup, exported } = await openedDrive(t);
  t.after(() => process.seteuid(process.getuid()));
  plant(tree, { closed: 'old', 'shut/inside': 'old', 'was a folder/inside': 'old', open: 'old', gone: 'old' });
  await backup();
  fs.rmSync(join(tree, 'was a folder'), { recursive: true });
  fs.rmSync(join(tree, 'gone'));
  plant(tree, { closed: 'new', 'shut/inside': 'new', 'was a folder': 'new', open: 'new', never: 'new' });
  const barred = ['closed', 'never', 'shut', 'was a folder'].map((name) => join(tree, name));
  for (const path of barred) fs.chmodSync(path, 0);
  const report = await backup();
  assert.deepEqual(report.failed.map(({ path }) => path).sort(), barred);
  assert.deepEqual([report.failed[0].reason, counts(report)], ['permission denied', [0, 1, 1, 0]]);
  const copy = await exported(`/.snapshots/${report.snapshot}/tree`);
  const texts = ['closed', 'shut/inside', 'was a folder/inside', 'open'].map((path) => textOf(copy, path));
  assert.deepEqual(texts, ['old', 'old', 'old', 'new']);
});

test('without root, what cannot be read keeps a copy though its folder is renamed', async (t) => {
  if (process.geteuid() === 0) process.seteuid(NOBODY);
  const { tree, drive, backup, exported } = await openedDrive(t);
  t.after(() => process.seteuid(process.getuid()));
  plant(tree, { 'folder/closed': 'old', open: 'old', gone: 'old' });
  await backup({ name: 'first' });
  fs.chmodSync(join(tree, 'folder/closed'), 0);
  fs.renameSync(join(tree, 'folder'), join(tree, 'renamed'));
  assert.match((await backup({ keep: { last: 1 } })).warnings.join(), /snapshot first is kept/);
  fs.rmSync(join(tree, 'gone'));
  assert.doesNotMatch((await backup()).warnings.join(), /is kept/);
  assert.equal(drive.listSnapshots().filter(({ kept }) => kept).length, 1);
  assert.equal(textOf(await exported('/.snapshots/first/tree'), 'folder/closed'), 'old');
});

test('without root, a backup prunes nothing while a removed file may lie where it cannot read', async (t) => {
  if (process.geteuid() === 0) process.seteuid(NOBODY);
  const { tree, backup, exported } = await openedDrive(t);
  t.after(() => process.seteuid(process.getuid()));
  plant(tree, { 'closed/other': 'old', thesis: 'precious', open: 'old' });
  await backup({ name: 'first' });
  fs.renameSync(join(tree, 'thesis'), join(tree, 'closed/thesis'));
  fs.chmodSync(join(tree, 'closed'), 0);
  for (const name of ['second', 'third']) {
    const { pruned, warnings } = await backup({ name, keep: { last: 1 } });
    assert.deepEqual(pruned, []);
    assert.match(warnings.join(), /Nothing was pruned/);
  }
  assert.equal(textOf(await exported('/.snapshots/first/tree'), 'thesis'), 'precious');
  fs.chmodSync(join(tree, 'closed'), 0o700);
  assert.deepEqual((await backup({ keep: { last: 1 } })).pruned, ['first', 'second', 'third']);
});

test('neither a backup nor a mount prunes until its new snapshot is in the stores', async (t) => {
  const { root, tree, drive, backup } = await openedDrive(t);
  const tick = (name) => {
    drive.fileSystem.create(1, Buffer.from(name), NEW_FILE);
    return drive.snapshotIfChanged({ last: 1 });
  };
  await tick('early');
  plant(tree, { file: 'old' });
  await backup({ name: 'first' });
  for (const store of ['a', 'b']) fs.renameSync(join(root, store), join(root, `${store} away`));
  plant(tree, { file: 'newer' });
  const { pruned, warnings, sync } = await backup({ name: 'second', keep: { last: 1 } });
  assert.deepEqual([pruned, sync.outcome], [[], 'waiting']);
  assert.match(warnings.join(), /Nothing was pruned/);
  await tick('late');
  assert.equal(drive.listSnapshots().length, 4);
  for (const store of ['a', 'b']) fs.renameSync(join(root, `${store} away`), join(root, store));
  assert.deepEqual((await backup({ name: 'third', keep: { last: 1 } })).pruned, ['first', 'second']);
  await tick('last');
  assert.equal(drive.listSnapshots().length, 2);
});

for (const [what, act] of Object.entries({
  added: (fileSystem, folder) => fileSystem.create(folder, Buffer.from('mine'), NEW_FILE).ino,
  edited: (fileSystem, folder) => fileSystem.lookup(folder, Buffer.from('mine')).ino,
  'moved in': (fileSystem, folder) => {
    fileSystem.rename(1, Buffer.from('mine'), folder, Buffer.from('mine'), 'replace');
    return null;
  },
})) {
  test(`a file that was ${what} on the drive is kept before a backup takes it from the copy`, async (t) => {
    const { tree, drive, backup, exported } = await openedDrive(t);
    const { fileSystem } = drive;
    plant(tree, what === 'edited' ? { file: 'text', mine: 'old' } : { file: 'text' });
    await fileSystem.write(fileSystem.create(1, Buffer.from('mine'), NEW_FILE).ino, 0, Buffer.from('precious'));
    await backup();
    await letTimesSettle();
    const ino = act(fileSystem, fileSystem.lookup(1, Buffer.from('tree')).ino);
    if (ino) await fileSystem.write(ino, 0, Buffer.from('precious'));
    const { warnings } = await backup({ keep: { last: 1 } });
    const [rescue] = drive.listSnapshots();
    assert.match(warnings.join(), new RegExp(`changed on the drive.*${rescue.name}`));
    assert.equal(textOf(await exported(`/.snapshots/${rescue.name}/tree`), 'mine'), 'precious');
    plant(tree, { file: 'other text' });
    assert.deepEqual((await backup()).warnings, []);
  });
}

test('what an interrupted backup has stored gets no snapshot of its own', async (t) => {
  const { tree, drive, backup } = await openedDrive(t);
  const fill = (text) => plant(tree, Object.fromEntries(Array.from({ length: 20 }, (_, name) => [name, text])));
  const stop = new AbortController();
  fill('first');
  const job = { signal: stop.signal, onProgress: ({ done }) => done >= 50 && stop.abort() };
  await assert.rejects(backup({ to: Buffer.from('/laptop') }, job), { name: 'AbortError' });
  assert.equal(await drive.snapshotIfChanged({ last: 1 }), null);
  drive.fileSystem.create(1, Buffer.from('other'), NEW_FILE);
  assert.notEqual(await drive.snapshotIfChanged({ last: 1 }), null);
  fill('second');
  assert.deepEqual((await backup({ to: Buffer.from('/laptop') })).warnings, []);
});

test('a source with nothing but folders counts as empty', async (t) => {
  const { tree, backup } = await openedDrive(t);
  plant(tree, { 'media/disk/file': 'text' });
  await backup();
  fs.rmSync(join(tree, 'media/disk/file'));
  await assert.rejects(backup(), /it is empty.*--allow-empty/);
  await backup({ allowEmpty: true });
  assert.equal((await backup()).removed, 0);
});

test('a whole local path may have wildcards above the source', async (t) => {
  const { root, tree, backup, paths } = await openedDrive(t);
  plant(tree, { a: '', b: '', c: '', 'sub/a': '', 'sub/b': '' });
  await backup({ excludes: [`${root}/t*/a`, `${root}/**/b`, `${root}/other*/c`, `${tree.replace(/[^/]+/g, '*')}/c`] });
  assert.deepEqual(await paths('/tree'), ['c', 'sub', 'sub/a']);
});

test('a backup that has not reached the stores is not the last backup', async (t) => {
  const { root, tree, drive, backup } = await openedDrive(t);
  plant(tree, { file: 'text' });
  await backup();
  const { lastBackupMs } = await drive.status();
  const swap = (from, to) => ['a', 'b'].map((name) => fs.renameSync(join(root, name + from), join(root, name + to)));
  swap('', '.away');
  plant(tree, { file: 'other text' });
  const { sync } = await backup().finally(() => swap('.away', ''));
  assert.deepEqual([sync.outcome, (await drive.status()).lastBackupMs], ['waiting', lastBackupMs]);
});
test('a copy that is deduplicated adds nothing', async (t) => {
  const { tree, backup } = await openedDrive(t);
  plant(tree, { one: randomBytes(500_000) });
  await backup();
  fs.renameSync(join(tree, 'one'), join(tree, 'two'));
  const { bytesRead, bytesAdded } = await backup();
  assert.deepEqual([bytesRead, bytesAdded], [500_000, 0]);
});

test('a source that becomes empty while it waits its turn deletes nothing', async (t) => {
  const { root, tree, backup, paths } = await openedDrive(t);
  const disk = join(root, 'disk');
  plant(root, { 'tree/file': 'text', 'disk/file': 'text' });
  const sources = [sourceAt(tree), sourceAt(disk)];
  await backup({ sources });
  const onProgress = () => fs.rmSync(join(disk, 'file'), { force: true });
  await assert.rejects(backup({ sources }, { onProgress }), /disk: it is empty/);
  assert.deepEqual(await paths('/disk'), ['file']);
});

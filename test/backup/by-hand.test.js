/** What is put into a copy on the drive is somebody's only copy, whenever and however it got there. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { constants, linkSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { resolvePath } from '../../dist/src/files/paths.js';
import { all, letTimesSettle, openedDrive, plant } from '../support/open-drive.js';
import { assertSameTree } from '../support/sample-tree.js';

const KEEP = { keep: { last: 1 } };
const NEW_FILE = { mode: constants.S_IFREG | 0o644, umask: 0, uid: 0, gid: 0 };

async function scene(t) {
  const parts = await openedDrive(t);
  const { fileSystem } = parts.drive;
  const inoOf = (path) => resolvePath(fileSystem, path).ino;
  const write = (ino) => fileSystem.write(ino, 0, Buffer.from('precious'));
  return {
    ...parts,
    inoOf,
    edit: (path) => write(inoOf(path)),
    add: (folder) => write(fileSystem.create(inoOf(folder), Buffer.from('mine'), NEW_FILE).ino),
    /** What a file holds in the snapshots that are not pruned. */
    async kept(path) {
      const texts = [];
      for (const { name } of parts.drive.listSnapshots().filter(({ kept }) => kept)) {
        const listed = await all(parts.drive.browser.list(`/.snapshots/${name}`, true));
        if (listed.some((entry) => entry.path.endsWith(path)))
          texts.push(readFileSync(await parts.exported(`/.snapshots/${name}${path}`), 'utf8'));
      }
      return texts;
    },
  };
}

for (const [what, act, path] of [
  ['a new file ahead of it', ({ add }) => add('/tree/z'), '/tree/z/mine'],
  ['a new file behind it', ({ add }) => add('/tree/a'), '/tree/a/mine'],
  ['an edit ahead of it', ({ edit }) => edit('/tree/z/file'), '/tree/z/file'],
  ['an edit behind it', ({ edit }) => edit('/tree/a/file'), '/tree/a/file'],
  ['an edit of the file that it is reading', ({ edit }) => edit('/tree/m'), '/tree/m'],
]) {
  test(`a running backup keeps ${what}`, async (t) => {
    const parts = await scene(t);
    const { tree, backup, kept } = parts;
    plant(tree, { 'a/file': 'old', m: 'old', 'z/file': 'old' });
    await backup();
    plant(tree, { m: randomBytes(3_000_000), 'z/file': 'new' });
    let acted;
    const onProgress = ({ done }) => {
      if (done > 1_000_000) acted ??= [act(parts)];
    };
    assert.match((await backup(KEEP, { onProgress })).warnings.join(), /changed on the drive/);
    await acted[0];
    await assertSameTree(await parts.exported('/.snapshots/latest/tree'), tree);
    await backup(KEEP);
    assert.deepEqual(await kept(path), ['precious']);
  });
}

test('a backup keeps what a folder brought along that was moved into its copy', async (t) => {
  const { root, tree, drive, backup, inoOf, kept } = await scene(t);
  plant(root, { 'tree/photos/deep/file': 'text', 'mine/deep/wedding': 'precious' });
  await drive.importTree({ source: Buffer.from(join(root, 'mine')), path: Buffer.from('/mine') });
  await backup(KEEP);
  await letTimesSettle();
  drive.fileSystem.rename(inoOf('/tree'), Buffer.from('photos'), 1, Buffer.from('aside'), 'replace');
  drive.fileSystem.rename(1, Buffer.from('mine'), inoOf('/tree'), Buffer.from('photos'), 'replace');
  await backup(KEEP);
  assert.deepEqual(await kept('/tree/photos/deep/wedding'), ['precious']);
  rmSync(join(tree, 'photos/deep/file'));
  assert.deepEqual((await backup({ ...KEEP, allowEmpty: true })).warnings, []);
});

test('a backup whose copy never stops changing makes no snapshot, and prunes none', async (t) => {
  const { tree, drive, backup, inoOf } = await scene(t);
  plant(tree, { file: 'text' });
  const { snapshot } = await backup();
  const onProgress = () => drive.fileSystem.setattr(inoOf('/tree'), { mode: 0o700 });
  await assert.rejects(backup(KEEP, { onProgress }), /keeps being changed on the drive.*No snapshot was made/);
  assert.deepEqual(
    drive.listSnapshots().flatMap(({ name, kept }) => (kept ? [] : name)),
    [snapshot],
  );
});

test('its own changes, and work elsewhere on the drive, are no reason for a snapshot', async (t) => {
  const { tree, drive, backup, add } = await scene(t);
  plant(tree, { a: 'linked', m: 'old' });
  for (const name of ['b', 'c']) linkSync(join(tree, 'a'), join(tree, name));
  await backup();
  for (const name of ['a', 'b', 'c']) rmSync(join(tree, name));
  plant(tree, { m: randomBytes(3_000_000) });
  let acted;
  const onProgress = () => {
    acted ??= [add('/')];
  };
  assert.deepEqual((await backup({}, { onProgress })).warnings, []);
  await acted[0];
  assert.equal(drive.listSnapshots().length, 2);
});

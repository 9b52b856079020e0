import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Tally } from '../../dist/src/transfer/items.js';
import { writeLocalTree } from '../../dist/src/transfer/local-sink.js';
import { LocalSource } from '../../dist/src/transfer/local-source.js';
import { System } from '../../dist/src/transfer/system.js';
import { makeVolume, prepareVolume } from '../support/cli-volume.js';
import { BIN, eventually, expectRefusal, expectStatus, run, shell } from '../support/run-cli.js';

const TREE = `mkdir -p "$1"/{a/deep,z}; cd "$1"; echo one >a/one; ln a/one z/link; ln -s a symlink; mkfifo a/fifo
  echo two >a/deep/two; truncate -s 1M z/holes; echo end >>z/holes; chmod 555 a/deep; chmod 750 .`;
const describe = (folder) =>
  shell(`cd "$1"; find . -printf '%p %M %n %T@ %l\\n' | sort; find . -type f -exec cksum {} + | sort`, folder);

function copier(t) {
  const { root } = prepareVolume(t);
  const [source, system] = [join(root, 'source'), System.load()];
  /** Is interrupted at step `stopAt`. */
  const copy = async (name, stopAt, origin = 'same') => {
    const stop = new AbortController();
    const tally = new Tally('Copying', { signal: stop.signal, onProgress: () => --stopAt === 0 && stop.abort() });
    const target = { destination: Buffer.from(join(root, name)), top: Buffer.from(''), system, origin };
    await writeLocalTree(new LocalSource(system, [], tally).read(Buffer.from(source)), target, tally);
    return tally.finish();
  };
  return { root, source, copy };
}

test('a copy that is interrupted at any step is finished by the next', async (t) => {
  const { root, source, copy } = copier(t);
  await shell(TREE, source);
  const expected = await describe(source);
  for (let step = 1; step <= 12; step++) {
    await assert.rejects(copy(`${step}`, step), { name: 'AbortError' });
    const { files, failed, warnings } = await copy(`${step}`);
    assert.deepEqual([files, failed, warnings], [6, [], []]);
    assert.equal(await describe(join(root, `${step}`)), expected);
  }
  await assert.rejects(copy('1'), /exists already/);
});

test('resuming overwrites nothing, follows no symlink, and takes over no other copy', async (t) => {
  const { root, source, copy } = copier(t);
  await shell(TREE, source);
  await assert.rejects(copy('out', 2), { name: 'AbortError' });
  await assert.rejects(copy('out', 0, 'other'), /unfinished copy of something else/);
  await shell('cd "$1"; rm -rf out/{a,z}; mkdir outside out/a; ln -s ../outside out/z; echo eno >out/a/one', root);
  assert.deepEqual((await copy('out')).failed.map(({ path }) => path).sort(), ['a/one', 'z']);
  assert.deepEqual(
    [fs.readFileSync(join(root, 'out/a/one'), 'utf8'), fs.readdirSync(join(root, 'outside'))],
    ['eno\n', []],
  );
  await shell('cd "$1"; rm out/z; echo one >out/a/one', root);
  assert.deepEqual((await copy('out')).failed, []);
  assert.equal(await describe(join(root, 'out')), await describe(source));
});

test('export resumes after kill -9, and writes a file to standard output', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const [source, out] = ['source', 'out'].map((name) => join(volume.root, name));
  await shell(TREE, source);
  fs.writeFileSync(join(source, 'large'), randomBytes(3_000_000));
  await volume.ok('import', 'source', '/tree');
  await volume.ok('store', 'set', volume.stores[0], '--bandwidth', '1M');
  const first = volume.start('export', '/tree', 'out');
  await eventually('it writes', () => fs.existsSync(out) && fs.readdirSync(out).some((name) => /partial/.test(name)));
  first.stop();
  await first.done;
  await volume.ok('store', 'set', volume.stores[0], '--bandwidth', 'none');
  await volume.ok('export', '/tree', 'out');
  assert.equal(await describe(out), await describe(source));

  const piped = (script) =>
    run('bash', ['-o', 'pipefail', '-c', `scarfs() { "$NODE" "$BIN" "$@"; }; ${script}`], {
      env: { ...volume.env, NODE: process.execPath, BIN },
      cwd: volume.root,
    });
  expectStatus(await piped('scarfs export /tree/z/holes - | cmp - source/z/holes'));
  await volume.mount('--rekey', 'off');
  expectStatus(await piped('scarfs export /tree/large - | cmp - source/large'));
  expectStatus(await piped('scarfs share /tree/z/holes | scarfs fetch - - | cmp - source/z/holes'));
  assert.equal(expectStatus(await piped('scarfs export /tree/large - | true'), 1).stderr, '');
  expectRefusal(await volume.run('export', '/tree', '-'), 2, /Only a file/);
  // A reader that has stalled does not hold up an unmount.
  const stalled = volume.start('export', '/tree/large', '-');
  stalled.child.stdout.once('data', () => stalled.child.stdout.pause());
  await eventually('it writes', () => stalled.output.stdout !== '');
  await volume.unmount();
  stalled.child.stdout.resume();
  assert.notEqual((await stalled.done).status, 0);
  const [{ units }] = (await volume.json('locate', '/tree/large')).stripes;
  fs.rmSync(join(volume.stores[0], units[0].name));
  assert.match(expectStatus(await volume.run('export', '/tree/large', '-'), 4).stderr, /damaged.*cut short/);
  assert.ok(!fs.existsSync(join(volume.root, '-')));
});

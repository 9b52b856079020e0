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
import { BIN, eventually, expectRefusal, expectStatus, run, shell, start } from '../support/run-cli.js';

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

test('a resumed copy names what the source no longer has, and keeps it', async (t) => {
  const { root, source, copy } = copier(t);
  await shell(TREE, source);
  await assert.rejects(copy('out', 12), { name: 'AbortError' });
  await shell('cd "$1"; chmod 755 a/deep; rm -r a/deep a/fifo; echo mine >../out/mine', source);
  const named = (await copy('out')).warnings.map((warning) => warning.split('/out/')[1]).sort();
  assert.deepEqual(named, ['a/deep', 'a/fifo', 'mine']);
  for (const name of [...named, 'a/deep/two']) assert.ok(fs.existsSync(join(root, 'out', name)));
});

test('the half of a file that a kill left is removed by the next run, and a full output is named once', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const partials = () => fs.readdirSync(volume.root).filter((name) => /partial/.test(name));
  const killed = async (child) => {
    await eventually('it writes', () => partials().length > 0);
    child.stop();
    await child.done;
    assert.equal(partials().length, 1);
  };
  fs.writeFileSync(join(volume.root, 'large'), randomBytes(3_000_000));
  await volume.ok('import', 'large', '/large');
  await volume.ok('store', 'set', volume.stores[0], '--bandwidth', '1M');
  await killed(volume.start('export', '/large', 'out'));
  await volume.ok('store', 'set', volume.stores[0], '--bandwidth', 'none');
  await volume.ok('export', '/large', 'out');
  assert.deepEqual(partials(), []);

  const module = new URL('../../dist/src/cli/output/output-file.js', import.meta.url);
  const script = `import('${module}').then(({ writeOutput }) => writeOutput('got', process.stdin))`;
  await killed(start(process.execPath, ['-e', script], { cwd: volume.root, input: null }));
  expectStatus(await run(process.execPath, ['-e', script], { cwd: volume.root }));
  assert.deepEqual(partials(), []);

  for (const args of ['export /large -', 'store list']) {
    const full = await run('sh', ['-c', `"$0" "$1" ${args} >/dev/full`, process.execPath, BIN], { env: volume.env });
    expectRefusal(full, 1, /Cannot write to standard output: no space left on device/);
  }
});

test('an import that is run again finishes the copy, and names only what differs', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const [source, half, out] = ['source', 'half', 'out'].map((name) => join(volume.root, name));
  await shell(TREE, source);
  // What an interruption leaves: whole files, in folders that have not got their times.
  await shell('cp -a "$1" "$2"; rm "$2"/z/link; touch "$2" "$2"/z', source, half);
  await volume.ok('import', 'half', '/tree');
  await volume.ok('import', 'source', '/tree');
  await volume.ok('export', '/tree', 'out');
  assert.equal(await describe(out), await describe(source));
  await shell('cd "$1"; echo owt >a/deep/two; touch -r ../out/a/deep/two a/deep/two', source);
  const { failed } = await volume.json('import', 'source', '/tree');
  assert.deepEqual(
    failed.map(({ path }) => path),
    [join(source, 'a/deep/two')],
  );
});

test('what a batch cannot write is named, and the rest is written with its attributes', async (t) => {
  const { root, source } = copier(t);
  await shell(
    'mkdir -p "$1/sub"; cd "$1/sub"; echo 1 >a; echo 2 >b; ln -s b c; echo 4 >d; chmod 4750 d; chmod 555 .',
    source,
  );
  const [tally, system, out] = [new Tally('Copying', {}), System.load(), join(root, 'out')];
  async function* obstructed() {
    for await (const item of new LocalSource(system, [], tally).read(Buffer.from(source))) {
      if (/^[bc]$/.test(item.name)) fs.writeFileSync(join(out, 'sub', `${item.name}`), 'mine');
      yield `${item.name}` === 'd' ? { ...item, owner: null } : item;
    }
  }
  await writeLocalTree(obstructed(), { destination: Buffer.from(out), top: Buffer.from('/top'), system }, tally);
  const { files, failed } = tally.finish();
  assert.deepEqual([files, failed.map(({ path }) => path)], [2, ['/top/sub/b', '/top/sub/c']]);
  assert.equal(await shell('cd "$1/sub"; cat $(ls -A); stat -c %a d .', out), '1\nminemine4\n750\n555\n');
  assert.equal(fs.statSync(join(out, 'sub')).mtimeMs, fs.statSync(join(source, 'sub')).mtimeMs);
});

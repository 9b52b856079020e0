import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { it } from 'node:test';
import { BIN, expectRefusal, expectStatus, runCli, shell } from '../support/run-cli.js';

function setUp(t) {
  const cwd = fs.mkdtempSync(join(tmpdir(), 'scarfs-scar-'));
  t.after(() => fs.rmSync(cwd, { recursive: true }));
  const at = (name) => join(cwd, name);
  const content = randomBytes(1_500_000);
  fs.writeFileSync(at('in'), content);
  fs.writeFileSync(at('pass'), 'correct horse\n');
  const env = { SCARFS_PASSPHRASE_FILE: at('pass'), SCARFS_HOME: at('home') };
  return { cwd, at, content, scarfs: (line) => runCli(line.split(' '), { cwd, env }) };
}

it('put, get and delete need no home, and a failed get leaves the file as it was', async (t) => {
  const { cwd, at, content, scarfs } = setUp(t);
  assert.match(
    expectStatus(await scarfs('put taxes in -k 2 --decoys 1 --store a b --store c')).stderr,
    /Made the folders/,
  );
  fs.renameSync(at('a'), at('moved'));
  assert.match(expectStatus(await scarfs('get taxes out --store c a moved')).stderr, /Only 2 of 3.*a is missing/);
  assert.ok(fs.readFileSync(at('out')).equals(content));

  fs.writeFileSync(at('out'), 'precious');
  expectRefusal(await scarfs('get taxes out --store b'), 4, /needs 2 of the 3/);
  assert.equal(fs.readFileSync(at('out'), 'utf8'), 'precious');
  expectRefusal(await scarfs('put taxes pass --store b new/deep'), 1, /--replace/);

  expectStatus(await scarfs('put taxes --delete --store b c moved'));
  assert.deepEqual(fs.readdirSync(cwd, { recursive: true }).sort(), ['b', 'c', 'in', 'moved', 'out', 'pass']);
});

it('put and get stream through pipes', async (t) => {
  const script = `cd "$1"; export SCARFS_PASSPHRASE_FILE=pass
    cat in | "$2" "$3" put piped - --store a b
    "$2" "$3" get piped - --store b | cmp - in && echo same`;
  assert.equal(await shell(script, setUp(t).cwd, process.execPath, BIN), 'same\n');
});

it('bad input gets one message and changes nothing', async (t) => {
  const { cwd, at, scarfs } = setUp(t);
  fs.symlinkSync('a', at('alias'));
  for (const [line, status, message] of [
    ['put x in', 2, /--store/],
    ['put x --store a', 2, /Name the file/],
    ['put x in --delete --store a', 2, /no file/],
    ['put x in -k 3 --store a b', 2, /k .*3/],
    ['put x in --store a alias', 2, /twice/],
    ['put x missing --store a', 1, /missing: no such file/],
    ['put x in --store pass', 1, /is not a folder.*table:/],
    ['put x . --store a', 2, /is a folder/],
    ['put x - --passphrase-file - --store a', 2, /standard input/],
    ['get x . --store a', 2, /is a folder/],
    ['get x no/out --store a', 1, /Cannot write no\/out/],
  ]) {
    expectRefusal(await scarfs(line), status, message);
  }
  assert.deepEqual(fs.readdirSync(cwd).sort(), ['alias', 'in', 'pass']);
});

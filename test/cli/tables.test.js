import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { describeSnapshots } from '../../dist/src/cli/output/entries.js';
import { DEFAULT_KDF_COST } from '../../dist/src/codec/passphrase.js';
import { putSecret } from '../../dist/src/secrets/secrets.js';
import { createTable } from '../../dist/stores/table/create.js';
import { decodeHeader } from '../../dist/stores/table/header.js';
import { CHEAP_COST, MIB, newTablePath } from '../support/tables.js';

const BIN = fileURLToPath(new URL('../../dist/src/cli/bin.cjs', import.meta.url));

/** `run` takes a command line without spaces in its words, and checks the exit status. */
function inFolder(t) {
  const folder = dirname(newTablePath(t));
  writeFileSync(join(folder, 'passphrase'), 'open sesame\n');
  const env = { ...process.env, SCARFS_PASSPHRASE_FILE: 'passphrase' };
  const run = (status, line, input = '') => {
    const result = spawnSync(process.execPath, [BIN, ...line.split(' ')], { cwd: folder, env, input, timeout: 60_000 });
    assert.equal(result.status, status, String(result.stderr));
    assert.doesNotMatch(String(result.stderr), /\n\s+at /);
    return { output: result.stdout.toString('latin1'), messages: String(result.stderr) };
  };
  return { folder, run };
}

test('table create and table grow', (t) => {
  const { folder, run } = inFolder(t);
  assert.match(run(0, 'table create a --size 4M').output, /enough for 13 units of up to 256 KiB or 4 secrets/);
  assert.match(run(1, 'table create a --size 4M').messages, /exists already/);
  assert.match(run(2, 'table create b --size 4M --unit-size 1K').messages, /4K to 4M/);
  assert.match(run(2, 'table create b --size 100').messages, /too small/);
  assert.match(run(1, 'table grow a --size 2M').messages, /can only grow/);
  const { units, sizeBytes } = JSON.parse(run(0, 'table grow table://a --size 8M --json').output);
  assert.deepEqual([units, sizeBytes, statSync(join(folder, 'a')).size], [26, 8 * MIB, 8 * MIB]);
});

test('secret put, get and delete over two tiers', async (t) => {
  const { folder, run } = inFolder(t);
  const tablePaths = [join(folder, 'a'), join(folder, 'b')];
  for (const path of tablePaths) await createTable(path, 4 * MIB);
  // The first secret sets a table's KDF cost.
  await putSecret({ tablePaths, name: 'first', passphrase: 'other', cost: CHEAP_COST }, Buffer.alloc(0));

  run(0, 'secret put pin --table a b', Buffer.from('1234\0\xff\n', 'latin1'));
  assert.equal(run(0, 'secret get pin --table b').output, '1234\0\xff\n');
  assert.match(run(1, 'secret put pin --table a b', 'other').messages, /--replace/);
  assert.match(run(2, 'secret put large /dev/zero --table a').messages, /at most 4000 bytes/);
  assert.match(run(2, '--passphrase-file - secret put pin --table a').messages, /both come from standard input/);
  run(0, 'secret put pin passphrase --replace --table a --table table://b');

  assert.match(run(3, 'secret get pin out --table a gone').messages, /gone is missing/);
  assert.equal(readFileSync(join(folder, 'out'), 'utf8'), 'open sesame\n');
  assert.equal(statSync(join(folder, 'out')).mode & 0o777, 0o600);
  assert.match(run(1, 'secret get pin b --table a').messages, /exists already/);

  run(0, 'secret delete pin --table a b');
  assert.deepEqual(run(1, 'secret get pin --table a b'), run(1, 'secret get first --table a b'));
});

test('the first secret gives a table the default KDF cost', async (t) => {
  const { folder, run } = inFolder(t);
  const path = join(folder, 'a');
  await createTable(path, MIB);
  run(0, 'secret put pin --table a', '1234');
  assert.deepEqual(decodeHeader(readFileSync(path).subarray(0, 4096), path).kdfCost, DEFAULT_KDF_COST);
});

test('a range of snapshots has no others in it', () => {
  const all = [...'abcdefghij'];
  assert.equal(describeSnapshots([...'abcdfgj'], all), 'a to d (4), f, g, j');
});

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { COMMANDS } from '../../dist/src/cli/command-table.js';
import { progressLine } from '../../dist/src/cli/output/progress.js';
import { printable } from '../../dist/src/cli/output/terminal.js';
import { buildProgram } from '../../dist/src/cli/program.js';
import { BIN, expectRefusal, expectStatus, run, runCli, shell } from '../support/run-cli.js';

const asModule = (code) => `data:text/javascript,${encodeURIComponent(code)}`;
const LIST_IMPORTS = asModule(`
  import { register } from 'node:module';
  register(${JSON.stringify(
    asModule(`
      import { writeSync } from 'node:fs';
      export function load(url, context, next) { writeSync(2, url + '\\n'); return next(url, context); }`),
  )});`);

test('help loads neither SQLite, S3 nor the DHT, for any command', async () => {
  const names = COMMANDS.map(({ name }) => name);
  // The bundle loads what these modules do, and when they do.
  const entries = new URL('../../dist/src/cli/entries.js', import.meta.url);
  const script = `(await import('${entries}')).runCommand(${JSON.stringify(['help', ...names])})`;
  const { stdout, stderr } = expectStatus(
    await run(process.execPath, ['--import', LIST_IMPORTS, '--input-type=module', '-e', script]),
  );
  assert.match(stdout, /^Usage: scarfs init/);
  for (const name of names) assert.ok(stderr.includes(`/commands/${name}.js`), `${name} was not loaded`);
  assert.doesNotMatch(stderr, /sqlite|\/keylist\/|node_modules\/(aws4|hyperdht|protomux|fuse-native)/);
});

test('every command and subcommand shows an example of itself', async () => {
  const check = (command, path) => {
    let text = '';
    command
      .configureOutput({
        writeOut: (more) => {
          text += more;
        },
      })
      .outputHelp();
    assert.match(text, new RegExp(`Examples?:\\n[\\s\\S]*${path} ?`), path);
    for (const subcommand of command.commands) check(subcommand, `${path} ${subcommand.name()}`);
  };
  check(await buildProgram(() => true), 'scarfs');
});

test('help goes down to a subcommand', async () => {
  const { stdout } = expectStatus(await runCli(['--home', 'x', 'help', 'snapshot', 'create']));
  assert.match(stdout, /^Usage: scarfs snapshot create .*--time/s);
});

test('wrong usage exits 2 with one message', async () => {
  const cases = [
    [['xyzzy'], /unknown command 'xyzzy'/],
    [['mount'], /missing required argument 'dir'/],
    [['mount', 'x', '--rekey', '90'], /with its unit/],
    [['mount', 'x', '--guards', 'high'], /off, standard, paranoid/],
    [['mount', 'x', '--read-only', '--take-over'], /cannot be used with/],
    [['init', '-k', 'three'], /whole number/],
    [['put', '--store', 'a', 'b', 'c', 'name', 'file'], /--store takes all the words after it. Put NAME FILE before/],
    [['get', 'name', '--store', 'a', 'file'], /--store takes all/],
    [['secret', 'get', '--table', 'a', 'name'], /--table takes all/],
    [['rekey'], /Say what to rekey/],
    [['store', 'set', 'x', '-k', '2'], /whole volume/],
    [['snapshot', 'prune', '--keep-daily', '0'], /keep no snapshot/],
    [['snapshot', 'delete', 'a', '--keep-last', '1'], /either/],
  ];
  await Promise.all(cases.map(async ([args, pattern]) => expectRefusal(await runCli(args), 2, pattern)));
});

test('a reader that leaves early causes no error', async () => {
  assert.equal(await shell('{ "$1" "$2" completion fish | true; } 2>&1', process.execPath, BIN), '');
});

test('bash completes commands, subcommands, options and their values', async () => {
  const script = `
    eval "$("$1" "$2" completion bash)"
    offer() { COMP_WORDS=(scarfs "$@"); COMP_CWORD=$#; _scarfs || true; echo "\${COMPREPLY[*]}"; }
    offer sn; offer --home x store re; offer snapshot prune --keep-d; offer mount --guards ''; offer --home ''; offer mount ''`;
  const offers = await shell(script, process.execPath, BIN);
  assert.deepEqual(offers.split('\n'), ['snapshot', 'remove', '--keep-daily', 'off standard paranoid', '', '', '']);
});

test('names cannot act on a terminal', () => {
  assert.equal(
    printable('a\x1b[2J\r\nb\x9bc\u202ed \u00e9\u{1f511}'),
    'a\\x1b[2J\\x0d\\x0ab\\u009bc\\u202ed \u00e9\u{1f511}',
  );
});

test('progress shows the rate and the time left, within the width', () => {
  const progress = { task: 'Moving', done: 2 ** 28, total: 2 ** 30, unit: 'bytes' };
  assert.equal(
    progressLine(progress, 2 ** 23, 80),
    'Moving [#####---------------] 256 MiB of 1 GiB, 8 MiB/s, 1m 36s left',
  );
  assert.equal(progressLine(progress, 2 ** 23, 25), 'Moving: 256 MiB of 1 GiB');
  assert.equal(progressLine({ task: 'Reading', done: 7, total: 0, unit: 'files' }, 0, 80), 'Reading: 7 files');
});

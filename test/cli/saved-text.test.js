import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { isWeak } from '../../dist/src/cli/input/secrets/passphrase-advice.js';
import { decodeCommandOutput } from '../../dist/src/cli/input/secrets/secret-text.js';
import { parseWholeAddress } from '../../dist/src/cli/input/store-arguments.js';
import { formatCapability, parseCapability } from '../../dist/src/codec/capability.js';
import { formatRecoveryKey, parseRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { peerAddressIn } from '../../dist/stores/peer/pasted-address.js';
import { findS3Credentials } from '../../dist/stores/s3/credentials.js';
import { decodeText } from '../../dist/stores/text.js';
import { PASSPHRASE, prepareVolume, QUICK_KDF } from '../support/cli-volume.js';
import { expectRefusal } from '../support/run-cli.js';

const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const wrap = (text, width, joint) => text.match(new RegExp(`.{1,${width}}`, 'g')).join(joint);

const ENCODINGS = [Buffer.from, utf16, (text) => utf16(text).swap16(), (text) => Buffer.from(text, 'latin1')];

/** One line of text as it comes back from editors, mail programs and paper. */
function* savedForms(line) {
  const texts = [line, `"${line}"`, `<${line}>.`, JSON.stringify({ line }), `${line}\n> ${line}`];
  texts.push(wrap(line, 9, '\u00ad'), `Content-Transfer-Encoding: quoted-printable\n\n${line.replace('=', '=3D')}`);
  texts.push(wrap(line, 50, '\x1b[0m\n\x1b[1m'));
  for (let width = 20; width < 80; width++) {
    const encoded = `Here:=C2=A0${line.replace('=', '=3D')}=20`.match(new RegExp(`.{1,${width}}(?<!=.?)`, 'g'));
    texts.push(encoded.join('=\n'), `> ${encoded.join('=\r\n> ')}`);
    texts.push(wrap(line, width, '\r\n'), wrap(line, width, ' \\\n  '));
    texts.push(`Gr\u00fc\u00dfe, here it is:\n> > ${wrap(line, width, '\n> > ')}\n> >\n> > 2 more follow\n-- \nAda`);
  }
  for (const text of texts) for (const encode of ENCODINGS) yield decodeText(encode(text));
}

test('a recovery key is found however it was saved, and only if its check holds', () => {
  const key = Buffer.from('10'.repeat(16) + 'a1b0'.repeat(8), 'hex');
  const line = formatRecoveryKey(key);
  const typed = [
    wrap(line, 30, '=20\n'),
    line.slice(8),
    line.replace(/1/g, 'I').replace(/0/g, 'O'),
    line.replace(/1/g, 'l').toLowerCase(),
  ];
  for (const text of [...savedForms(line), ...typed]) assert.deepEqual(parseRecoveryKey(text), key, text);
  for (const text of [line.slice(0, -1), line.replace('A1B0', 'A1B8'), '']) {
    assert.throws(() => parseRecoveryKey(text), /has a mistake/);
  }
});

test('a capability is found however it was passed on', () => {
  const capability = { key: Buffer.alloc(32, 7), stores: [{ address: '/disk/pool' }] };
  const line = formatCapability(capability);
  for (const text of savedForms(line)) assert.deepEqual(parseCapability(text), capability, text);
  const other = formatCapability({ ...capability, key: Buffer.alloc(32, 8) });
  assert.throws(() => parseCapability(`${line}\n${other}`), /several capabilities/);
  assert.throws(() => parseCapability(`> ${line.slice(0, -3)}\n> Bye`), /cut short/);
});

test('an invitation is found however it was passed on, and its end is never guessed', async () => {
  const base = `peer://${'ab'.repeat(32)}@${'cd'.repeat(32)}?bootstrap=`;
  const line = `${base}127.0.0.1:20001,peer.test:20002`;
  const find = (text) => peerAddressIn(text, ['peer']);
  for (const text of savedForms(line)) assert.equal(find(text), line, text);
  assert.equal(await parseWholeAddress(`\ufffd\ufffd> ${wrap(line, 72, '\r\n> ')}\r`), line);
  assert.equal(find(`${base}a:400\n\n2 more follow`), `${base}a:400`);
  assert.throws(() => find(`${base}a:400\n2 more follow`), /where the .* ends/);
  assert.throws(() => find(`See ${line}&colour=red`), /unknown option/);
  assert.throws(() => find(`See ${line},127.0`), /HOST:PORT/);
  assert.throws(() => find(`${line}\n${line.replace('abab', 'baba')}`), /several/);
  const join = line.replace('peer:', 'swarm-join:');
  assert.equal(peerAddressIn(`${line.replace('peer:', 'swarm:')}\n${join}\n${line}\n`, ['swarm-join', 'swarm']), join);
});

test('AWS keys are the same in any encoding and in quotes, and a broken line is named', async (t) => {
  const file = join(prepareVolume(t).root, 'credentials');
  const find = (bytes) => {
    writeFileSync(file, bytes);
    return findS3Credentials('s3://abc', { AWS_SHARED_CREDENTIALS_FILE: file, AWS_CONFIG_FILE: '/dev/null' });
  };
  const keys = { accessKeyId: 'ID', secretAccessKey: 's+/=' };
  const texts = [
    '# cl\u00e9s\r[default]\raws_access_key_id: ID\raws_secret_access_key\u00a0= s+/=',
    '[default]\naws_access_key_id = "ID" # note\nexport AWS_SECRET_ACCESS_KEY=\'s+/=\'\n',
  ];
  for (const text of texts) for (const encode of ENCODINGS) assert.deepEqual(await find(encode(text)), keys);
  const start = '[default]\naws_access_key_id = \u201cID\u201d\naws_secret_access_key = ';
  assert.deepEqual(await find(`${start}"a #b"`), { ...keys, secretAccessKey: 'a #b' });
  await assert.rejects(find(`${start}"open`), /^(?!.*open\b).*Line 3 of .*quote/);
  await assert.rejects(find(`${start}first\n  second`), /Line 4 of .*one line/);
  await assert.rejects(find(start), /profile "default" in .* has no aws_secret_access_key/);
  await assert.rejects(find('[default]\naws_access_key_id = \uff29D'), /Line 2 of .*not ASCII/);
  const variables = { AWS_ACCESS_KEY_ID: '"ID"\r', AWS_SECRET_ACCESS_KEY: 's+/=\r' };
  assert.deepEqual(await findS3Credentials('s3://abc', variables), keys);
});

test("a command's first line is the passphrase, whatever follows", () => {
  const read = (...parts) => decodeCommandOutput(Buffer.concat(parts.map((part) => Buffer.from(part))), 'It').line;
  assert.equal(read(' first \r\nlogin: me\n', [0xff, 0, 27]), ' first ');
  assert.equal(read(utf16('first\nsecond')), 'first');
  assert.equal(read('\nonly\n'), 'only');
  assert.throws(() => read('\nlogin: me\nurl: x\n'), /first line/);
});

test('only a very weak passphrase is called so', () => {
  const weak = ['a', 'hunter2', 'Password123!', '123456789012', 'a'.repeat(30), 'qwertyuiop', 'abcabcabcabcabc'];
  const fair = [PASSPHRASE, 'k7#Qz9!mWx', 'tulip gravel onion', '\u5c71\u5ddd\u8349\u6728\u9ce5\u7363'];
  assert.deepEqual([...weak, ...fair].filter(isWeak), weak);
});

test('the commands take saved output and password managers, and advise on passphrases', async (t) => {
  const volume = prepareVolume(t, { stores: 1 });
  const file = (name, bytes) => {
    writeFileSync(join(volume.root, name), bytes);
    return name;
  };
  const manager = ['--passphrase-command', "printf 'hunter2\\nlogin: me\\n'"];
  const { stdout, stderr } = await volume.ok('init', ...QUICK_KDF, ...manager, ...volume.stores);
  assert.match(stderr, /warning: .*first line[\s\S]*warning: .*easy to guess/);
  await volume.ok('status', '--passphrase-file', file('saved', utf16(stdout)));
  const wrapped = wrap(/SCARFS1-(\S+)/.exec(stdout)[1], 40, '\n');
  await volume.elsewhere('other').ok('recover', '--recovery-key-file', file('key', wrapped), ...volume.stores);
  expectRefusal(await volume.run('status', '--passphrase-file', file('cut', wrapped.slice(1))), 1, /key has a mistake/);
  expectRefusal(await volume.run('status', '--passphrase-file', file('spaced', 'hunter2 \n')), 1, /Wrong.*space/);

  const shared = await volume.ok('share', '/', ...manager);
  file('mail', utf16(`Hello,\r\n> ${wrap(shared.stdout.trim(), 60, '\r\n> ')}\r\nBye`));
  assert.equal((await volume.json('fetch', 'mail', 'out')).directories, 1);
});

test('a passphrase that is not on the first line of its command gets a warning', async (t) => {
  const volume = prepareVolume(t, { stores: 1 });
  const manager = ['--passphrase-command', "printf '\\nlogin: bob@example.org\\n'"];
  for (const args of [['init', ...QUICK_KDF, ...volume.stores], ['status']])
    assert.match((await volume.ok(...args, ...manager)).stderr, /^(?!.*bob).*warning: .*empty first line/);
});

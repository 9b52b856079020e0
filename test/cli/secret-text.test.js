import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { decodeSecret } from '../../dist/src/cli/input/secrets/secret-text.js';

const utf16le = (text) => Buffer.from(text, 'utf16le');
const utf16be = (text) => utf16le(text).swap16();

test('a passphrase is the same however its file was saved', () => {
  const typed = ' d\u00e9j\u00e0 vu \u{1f511} ';
  for (const form of ['NFC', 'NFD']) {
    for (const mark of ['', '\ufeff']) {
      for (const ending of ['', '\n', '\r\n', '\r', '\n \n']) {
        for (const encode of [Buffer.from, utf16le, utf16be]) {
          const bytes = encode(mark + typed.normalize(form) + ending);
          assert.equal(decodeSecret(bytes, 'It'), typed, bytes.toString('hex'));
        }
      }
    }
  }
  assert.equal(decodeSecret(utf16be('\ufeff\u5bc6\u7801\u4e00'), 'It'), '\u5bc6\u7801\u4e00');
});

test('a file that could be read in two ways is refused', () => {
  const cases = [
    [Buffer.from('caf\xe9\n', 'latin1'), /not text/],
    [utf16le('\u043f\u0430\u0440\u043e\u043b\u044c'), /not text/],
    [utf16le('\ufeffcut short').subarray(0, -1), /not text/],
    [Buffer.from('fffe00006100000062000000', 'hex'), /not text/],
    [Buffer.from('one\ntwo\n'), /more than one line/],
    [Buffer.from('\ufeff\r\n'), /is empty/],
    [Buffer.alloc(0), /is empty/],
    [Buffer.alloc(65_537, 'a'), /longer than/],
  ];
  for (const [bytes, message] of cases) assert.throws(() => decodeSecret(bytes, 'It'), { kind: 'usage', message });
});

test('any bytes give one line of text or a clear error', () => {
  const check = (bytes) => {
    let text;
    try {
      text = decodeSecret(Buffer.from(bytes), 'It');
    } catch (error) {
      return assert.equal(error.kind, 'usage');
    }
    assert.match(text, /^[\t\P{Cc}]+$/u);
  };
  fc.assert(fc.property(fc.uint8Array({ maxLength: 8 }), check), { seed: 1, numRuns: 2000 });
});

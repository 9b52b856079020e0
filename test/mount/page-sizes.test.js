// The kernel's side is scripted, since a machine has only one page size.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { openSync } from 'node:fs';
import { test } from 'node:test';
import { loadAddon } from '../../dist/mount/kernel/addon.js';
import { Connection } from '../../dist/mount/kernel/connection.js';

const MIB = 1 << 20;
const [READ, INIT] = [15, 26];
const CONTENT = Buffer.alloc(20 * MIB, 'seven b');

async function connect(t, pageBytes, reads) {
  let [request, onReadable, onReply, lastId] = [null, null, null, 0n];
  const addon = {
    pageBytes: () => pageBytes,
    startWatch: (_fd, callback) => {
      onReadable = callback;
    },
    stopWatch() {},
    receive(_fd, into) {
      const lengthBytes = request?.copy(into) ?? 0;
      request = null;
      return lengthBytes;
    },
    send: (_fd, reply, lengthBytes) => onReply(Buffer.from(reply.subarray(0, lengthBytes))) ?? 0,
  };
  const fileSystem = {
    watch() {},
    read: (_ino, offset, into) =>
      reads === 'wait' ? Promise.resolve().then(() => CONTENT.copy(into, 0, offset)) : CONTENT.copy(into, 0, offset),
  };
  const onFault = (_operation, error) => assert.ifError(error);
  const connection = new Connection(addon, openSync('/dev/null', 'r'), fileSystem, { onFault });
  t.after(() => connection.close());

  async function ask(opcode, ...words) {
    request = Buffer.alloc(128);
    request.writeUInt32LE(opcode, 4);
    request.writeBigUInt64LE(++lastId, 8);
    for (const [index, word] of words.entries()) request.writeUInt32LE(word, 40 + 4 * index);
    const reply = await new Promise((resolve) => {
      onReply = resolve;
      onReadable();
    });
    assert.deepEqual(
      [reply.readUInt32LE(0), reply.readInt32LE(4), reply.readBigUInt64LE(8)],
      [reply.length, 0, lastId],
    );
    return reply.subarray(16);
  }

  const agreed = await ask(INIT, 7, 39, 128 << 10, 0xffffffff, 0);
  return { maxPages: agreed.readUInt16LE(28), read: (offset, length) => ask(READ, 0, 0, offset, 0, length) };
}

test("the addon knows this machine's page size", () => {
  assert.equal(loadAddon().pageBytes(), Number(execFileSync('getconf', ['PAGESIZE'])));
});

for (const pageKib of [4, 16, 64, 256]) {
  test(`with pages of ${pageKib} KiB, a request is at most 1 MiB`, async (t) => {
    assert.equal((await connect(t, pageKib << 10)).maxPages * (pageKib << 10), MIB);
  });
}

for (const reads of ['answer at once', 'wait']) {
  test(`reads that ${reads} are short only at the end of the file, whatever their length`, async (t) => {
    const { read } = await connect(t, 64 << 10, reads);
    for (const length of [MIB, MIB + 4080, MIB + 4081, 16 * MIB, 4096]) {
      assert.ok((await read(3, length)).equals(CONTENT.subarray(3, 3 + length)), `${length} bytes`);
    }
    assert.equal((await read(18 * MIB, 4 * MIB)).length, 2 * MIB);
  });
}

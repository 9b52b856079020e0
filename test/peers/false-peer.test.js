import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { destroyNode } from '../../dist/stores/peer/client-node.js';
import { peerKeyPair } from '../../dist/stores/peer/keys.js';
import { formatPeerAddress } from '../../dist/stores/peer/peer-address.js';
import { EPOCH_BYTES, METHODS, NOTHING, openChannel, STATUS } from '../../dist/stores/peer/protocol.js';
import { configure } from '../../dist/stores/peer/server/configure.js';
import { bindNode } from '../../dist/stores/peer/server/server-node.js';
import { peerNetwork } from '../support/peer-network.js';

const ok = (payload) => Buffer.concat([Buffer.of(STATUS.ok), payload]);

/** A store on a peer that greets properly, and leaves every other reply to `answer(channel)`. */
async function storeAnswering(t, answer) {
  const network = peerNetwork(t);
  const { dht, port } = await bindNode(configure(null, {}).settings, []);
  const keyPair = peerKeyPair(randomBytes(32));
  const server = dht.createServer({ shareLocalAddress: false }, (stream) => {
    const channel = openChannel(stream);
    for (const method of METHODS) {
      channel.respond(method, async () => (method === 'hello' ? ok(Buffer.alloc(EPOCH_BYTES)) : answer(channel)));
    }
  });
  network.atEnd(() => Promise.all([server.close(), destroyNode(dht)]));
  await server.listen(keyPair);
  const entrance = [{ host: '127.0.0.1', port }];
  return network.store(
    formatPeerAddress({ scheme: 'peer', secret: randomBytes(32), key: keyPair.publicKey, network: entrance }),
  );
}

test('replies of the wrong size or kind are not believed', async (t) => {
  let reply;
  const store = await storeAnswering(t, () => reply);
  const into = Buffer.alloc(4096);
  for (const sizeBytes of [257, 4095, 4097]) {
    reply = ok(Buffer.alloc(sizeBytes, 1));
    assert.equal(await store.get(randomBytes(32), into), 'damaged');
    await assert.rejects(store.readLabel(), { fault: 'unavailable' });
    await assert.rejects(store.space(), { fault: 'unavailable' });
  }
  assert.ok(into.every((byte) => byte === 0));
  reply = Buffer.of(200);
  await assert.rejects(store.put(randomBytes(32), into), { fault: 'unavailable' });
  reply = NOTHING;
  await assert.rejects(store.get(randomBytes(32), into), { fault: 'unavailable' });
});

test("a peer's own text reaches no message", async (t) => {
  const store = await storeAnswering(t, () => {
    throw new Error('words of the peer');
  });
  await assert.rejects(store.flush(), ({ fault, message }) => fault === 'unavailable' && !message.includes('words'));
});

test('a peer that sends what was not asked for is dropped', async (t) => {
  const store = await storeAnswering(t, async (channel) => {
    for (let count = 0; count < 20; count++) await channel.request('unasked', NOTHING).catch(() => {});
    return ok(NOTHING);
  });
  await assert.rejects(store.flush(), { fault: 'unavailable' });
});

import assert from 'node:assert/strict';
import dns from 'node:dns/promises';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import { eventually, peerNetwork } from '../support/peer-network.js';

test('a peer follows the name of its host to another address', async (t) => {
  let address = '127.0.0.2';
  t.mock.method(dns, 'lookup', async () => (address ? { address } : Promise.reject(new Error('no answer'))));
  syncBuiltinESMExports();
  const intervals = t.mock.method(globalThis, 'setInterval');
  const [network, notices] = [peerNetwork(t), []];
  // As behind a NAT: it listens on the same local address throughout.
  const peer = await network.peer({ host: 'peer.invalid', bind: '127.0.0.1', log: (text) => notices.push(text) });
  const [look] = intervals.mock.calls.findLast((call) => call.arguments[1] === 30_000).arguments;

  for (address of [null, '127.0.0.2']) await new Promise((resolve) => setImmediate(resolve, look()));
  address = '127.0.0.1';
  look();
  await eventually(() => assert.deepEqual(notices, ['peer.invalid is now 127.0.0.1, and the peer has moved there.']));
  const store = await network.store(peer.invitation.replace('peer.invalid', '127.0.0.1'));
  await eventually(() => store.writeLabel(Buffer.from('here')));
  assert.equal(String(await store.readLabel()), 'here');
});

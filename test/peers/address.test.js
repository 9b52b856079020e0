import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { displayAddress } from '../../dist/stores/address.js';
import { formatPeerAddress, parsePeerAddress } from '../../dist/stores/peer/peer-address.js';
import { configure } from '../../dist/stores/peer/server/configure.js';

const SECRET = 'ab'.repeat(32);
const KEY = 'cd'.repeat(32);
const BASE = `peer://${SECRET}@${KEY}`;
const WHOLE = `${BASE}?bootstrap=127.0.0.1:20001,127.0.0.1:20002`;
const parse = (address) => parsePeerAddress(address, ['peer']);

test('an address is read back as it was written, and shown without its secret', () => {
  assert.equal(formatPeerAddress(parse(WHOLE)), WHOLE);
  assert.deepEqual(parse(`${BASE}?bootstrap=localhost:20001&bootstrap=127.0.0.1:20002\n`), parse(WHOLE));
  assert.equal(displayAddress(WHOLE), `peer://${KEY}`);
});

test('nothing falls back to the public DHT', () => {
  assert.throws(() => parse(BASE), { fault: 'refused', message: /lacks \?bootstrap/ });
  assert.throws(() => parse(`${BASE}?bootstrap=`), { fault: 'refused', message: /HOST:PORT/ });
  assert.throws(() => parse(`${BASE}?dht=yes`), { fault: 'refused', message: /unknown option/ });
  const { host, bind, network } = configure(null, {}).settings;
  assert.deepEqual({ host, bind, network }, { host: '127.0.0.1', bind: null, network: [] });
});

test('a damaged address is read or refused, and no error repeats its secret', () => {
  const index = fc.nat(WHOLE.length);
  fc.assert(
    fc.property(index, index, fc.string({ maxLength: 5 }), (from, to, inserted) => {
      try {
        const { secret, key, network } = parse(WHOLE.slice(0, from) + inserted + WHOLE.slice(to));
        assert.deepEqual([secret.length, key.length, network.length > 0], [32, 32, true]);
      } catch (error) {
        assert.equal(error.fault, 'refused');
        assert.ok(!error.message.includes('abab'));
      }
    }),
    { seed: 5, numRuns: 2000 },
  );
});

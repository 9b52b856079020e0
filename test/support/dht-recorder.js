import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import HyperDHT from 'hyperdht';
import { FIND_MEMBERS } from '../../dist/stores/swarm/membership.js';
import { MAX_KEPT_BITS } from '../../dist/stores/swarm/routing-guard.js';

const Socket = createRequire(import.meta.resolve('hyperdht'))('udx-native/lib/socket');
const PIECE_BYTES = 8;

/**
 * Records every DHT message that a node in this process sends until the test `t` ends, and the
 * targets, in hex, of the lookups for members. Streams are encrypted, and do not pass this way.
 */
export function recordDht(t) {
  const messages = [];
  const targets = new Set();
  const { trySend } = Socket.prototype;
  const { query } = HyperDHT.prototype;
  Socket.prototype.trySend = function (message, ...rest) {
    messages.push(Buffer.from(message));
    return trySend.call(this, message, ...rest);
  };
  HyperDHT.prototype.query = function (request, options) {
    if (request.command === FIND_MEMBERS) targets.add(request.target.toString('hex'));
    return query.call(this, request, options);
  };
  t.after(() => {
    Socket.prototype.trySend = trySend;
    delete HyperDHT.prototype.query;
  });

  return {
    targets,
    /** Not even a piece of a token may show, beyond the leading bits that a lookup is allowed. */
    assertHides(tokens) {
      const all = Buffer.concat(messages);
      for (const target of targets) assert.ok(all.includes(Buffer.from(target, 'hex')), 'a lookup went unrecorded');
      for (const token of tokens) {
        for (let start = MAX_KEPT_BITS / 8; start < token.length; start += PIECE_BYTES) {
          assert.ok(!all.includes(token.subarray(start, start + PIECE_BYTES)), 'a DHT message holds part of a token');
        }
      }
    },
  };
}

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { ClientNode } from '../../dist/stores/peer/client-node.js';
import { Link } from '../../dist/stores/peer/link.js';
import { parsePeerAddress } from '../../dist/stores/peer/peer-address.js';
import { MAX_CALLS, MAX_UNIT_BYTES, STATUS } from '../../dist/stores/peer/protocol.js';
import { invite, revoke } from '../../dist/stores/peer/server/invitations.js';
import { MAX_GUEST_STREAMS } from '../../dist/stores/peer/server/peer-server.js';
import { objectName } from '../../dist/stores/store.js';
import { eventually, peerNetwork } from '../support/peer-network.js';

const UNIT_BYTES = 4096;
const newToken = () => randomBytes(32);
const newUnit = () => randomBytes(UNIT_BYTES);
const probe = (store, token) => store.get(token, Buffer.alloc(UNIT_BYTES));

/** Makes connections that skip the store's own checks. */
function linkMaker(network, invitation) {
  const { secret, key, network: entrance } = parsePeerAddress(invitation, ['peer']);
  const node = new ClientNode(entrance, secret);
  network.atEnd(() => node.close());
  return () => {
    const link = new Link(node, key);
    network.atEnd(() => link.close());
    return link;
  };
}

describe('a peer', { concurrency: true, timeout: 120_000 }, () => {
  it('gives a stranger, another invitation and a guessed token nothing', async (t) => {
    const network = peerNetwork(t);
    const { dir, invitation } = await network.peer();
    const owner = await network.store(invitation);
    const token = newToken();
    await owner.writeLabel(randomBytes(56));
    await owner.put(token, newUnit());

    const stranger = await network.store(invitation.replace(/\w{64}@/, `${newToken().toString('hex')}@`));
    for (const call of [() => probe(stranger, token), () => stranger.delete([token]), () => stranger.readLabel()]) {
      await assert.rejects(call, { fault: 'refused', message: /does not accept this invitation/ });
    }

    const neighbour = await network.store(await invite(dir, 'neighbour'));
    assert.equal(await probe(neighbour, token), 'absent');
    assert.equal(await neighbour.readLabel(), null);
    await neighbour.delete([token]);

    assert.deepEqual(readdirSync(join(dir, 'spaces/default')).sort(), [objectName(token), 'label'].sort());
    const nameAsToken = Buffer.from(objectName(token), 'hex');
    assert.equal(await probe(owner, nameAsToken), 'absent');
    await owner.delete([nameAsToken]);
    assert.equal(owner.listing, undefined);
    assert.equal(await probe(owner, token), 'found');
  });

  it('cuts the streams of a revoked invitation, and keeps its units for a new one', async (t) => {
    const network = peerNetwork(t);
    const peer = await network.peer();
    const store = await network.store(peer.invitation);
    const token = newToken();
    await store.put(token, newUnit());
    const { connection } = await linkMaker(network, peer.invitation)().session();
    await revoke(peer.dir, 'default');
    assert.equal(await connection.ended, 'cut');
    await eventually(() => assert.rejects(probe(store, token), { fault: 'refused' }));

    await peer.close();
    assert.equal((await network.peer({ dir: peer.dir })).invitation, null);
    assert.equal(await probe(await network.store(await invite(peer.dir, 'default')), token), 'found');
    await assert.rejects(probe(await network.store(peer.invitation), token), { fault: 'refused' });
  });

  it('holds each invitation to its quota, and all of them to its own', async (t) => {
    const network = peerNetwork(t);
    const { dir, invitation } = await network.peer({ quotaBytes: 10 * UNIT_BYTES });
    const small = await network.store(await invite(dir, 'small', 4 * UNIT_BYTES));
    const fill = async (store) => {
      const tokens = Array.from({ length: 20 }, newToken);
      const results = await Promise.allSettled(tokens.map((token) => store.put(token, newUnit())));
      for (const { reason } of results) if (reason) assert.equal(reason.fault, 'full');
      return tokens.filter((_, index) => results[index].status === 'fulfilled');
    };
    const held = await fill(small);
    assert.equal(held.length, 4);
    await Promise.all([small.put(held[0], newUnit()), small.put(held[0], newUnit())]);
    assert.equal((await fill(await network.store(invitation))).length, 6);

    await Promise.all([small.delete([held[0], held[0], newToken()]), small.delete([held[0]])]);
    const { totalBytes, freeBytes } = await small.space();
    assert.deepEqual([totalBytes, freeBytes], [4 * UNIT_BYTES, UNIT_BYTES]);
    await small.put(newToken(), Buffer.alloc(1));
    await assert.rejects(small.put(newToken(), Buffer.alloc(1)), { fault: 'full' });

    await invite(dir, 'small', 8 * UNIT_BYTES);
    await eventually(async () => assert.equal((await small.space()).totalBytes, 8 * UNIT_BYTES));
  });

  it('refuses requests of the wrong size, and more at once than the protocol allows', async (t) => {
    const network = peerNetwork(t);
    const { invitation } = await network.peer();
    const { connection } = await linkMaker(network, invitation)().session();
    for (const [method, request] of [
      ['put', Buffer.alloc(32 + MAX_UNIT_BYTES + 1)],
      ['put', Buffer.alloc(31)],
      ['get', Buffer.alloc(36, 0xff)],
      ['get', Buffer.alloc(35)],
      ['delete', Buffer.alloc(33)],
      ['delete', Buffer.alloc(32 * 1025)],
      ['writeLabel', Buffer.alloc(257)],
    ]) {
      assert.equal((await connection.ask(method, request)).status, STATUS.badRequest, method);
    }
    const largest = Buffer.concat([newToken(), Buffer.from([0, 0x40, 0, 0])]);
    const answers = await Promise.all(Array.from({ length: MAX_CALLS }, () => connection.ask('get', largest)));
    assert.deepEqual(new Set(answers.map(({ status }) => status)), new Set([STATUS.absent, STATUS.tooFast]));

    const store = await network.store(invitation);
    const [token, unit, into] = [newToken(), randomBytes(MAX_UNIT_BYTES), Buffer.alloc(MAX_UNIT_BYTES)];
    await Promise.all([token, newToken(), newToken()].map((each) => store.put(each, unit)));
    assert.equal(await store.get(token, into), 'found');
    assert.ok(into.equals(unit));
    await assert.rejects(store.put(token, Buffer.alloc(MAX_UNIT_BYTES + 1)), { fault: 'refused' });
  });

  it('limits the rate and the connections of each invitation', async (t) => {
    const network = peerNetwork(t);
    const { dir, invitation } = await network.peer({ requestsPerS: 1 });
    const store = await network.store(invitation);
    const results = await Promise.allSettled(Array.from({ length: 30 }, () => probe(store, newToken())));
    assert.equal(results[0].value, 'absent');
    assert.match(results.find(({ reason }) => reason).reason.message, /limits the rate/);

    const newLink = linkMaker(network, invitation);
    for (let count = 1; count < MAX_GUEST_STREAMS; count++) await newLink().session();
    const last = newLink();
    await assert.rejects(last.session(), { fault: 'unavailable', message: /too many connections/ });
    assert.equal(await probe(await network.store(await invite(dir, 'other')), newToken()), 'absent');
    await store.close();
    await eventually(() => last.session());
  });

  it('takes the probes and deletes of a volume that opens after a crash', async (t) => {
    const network = peerNetwork(t);
    const store = await network.store((await network.peer()).invitation);
    const [results] = await Promise.all([
      Promise.all(Array.from({ length: 1000 }, () => probe(store, newToken()))),
      store.delete(Array.from({ length: 5000 }, newToken)),
    ]);
    assert.deepEqual(new Set(results), new Set(['absent']));
  });

  it('fails the flushes that follow a restart, even after later puts, and only those', async (t) => {
    const network = peerNetwork(t);
    let peer = await network.peer();
    const store = await network.store(peer.invitation);
    const restart = async () => {
      await peer.close();
      peer = await network.peer({ dir: peer.dir });
      await eventually(() => store.space());
    };
    await store.put(newToken(), newUnit());
    await store.flush();
    await restart();
    await store.flush();

    await store.put(newToken(), newUnit());
    await restart();
    await store.put(newToken(), newUnit());
    await Promise.all([1, 2].map(() => assert.rejects(store.flush(), { message: /restarted/ })));
    await store.flush();
  });

  it('is found by its key after it moves to another port', async (t) => {
    const network = peerNetwork(t);
    const hub = await network.peer();
    const before = await network.peer({ network: [hub.endpoint] });
    const store = await network.store(before.invitation);
    const token = newToken();
    await store.put(token, newUnit());
    await before.close();
    const after = await network.peer({ dir: before.dir, port: 0 });
    assert.notEqual(after.endpoint.port, before.endpoint.port);
    assert.equal(await eventually(() => probe(store, token)), 'found');
    assert.equal(await probe(await network.store(before.invitation), token), 'found');
  });

  it('tells a space that it cannot open from an invitation that it does not know', async (t) => {
    const network = peerNetwork(t);
    const { dir } = await network.peer();
    writeFileSync(join(dir, 'spaces/blocked'), '');
    const store = await network.store(await invite(dir, 'blocked'));
    await assert.rejects(store.readLabel(), { fault: 'unavailable', message: /cannot open this space/ });
  });

  it('does not call a unit absent while its disk is away, nor tell its paths', async (t) => {
    const network = peerNetwork(t);
    const notices = [];
    const { dir, invitation } = await network.peer({ log: (notice) => notices.push(notice) });
    const store = await network.store(invitation);
    const token = newToken();
    await store.writeLabel(randomBytes(56));
    await store.put(token, newUnit());
    renameSync(dir, `${dir}.away`);
    await assert.rejects(
      probe(store, token),
      ({ fault, message }) => fault === 'unavailable' && !message.includes(dir),
    );
    assert.ok(notices[0].includes(dir));
    renameSync(`${dir}.away`, dir);
    assert.equal(await probe(store, token), 'found');
    assert.ok(!readFileSync(join(dir, 'invitations/default.json'), 'utf8').includes(invitation.slice(7, 71)));
  });
});

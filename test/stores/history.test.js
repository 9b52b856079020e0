/** Stores that keep what is deleted or replaced. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { at, seenFrom, since } from '../../dist/stores/earlier.js';
import { openStore } from '../../dist/stores/open.js';
import { Expiry } from '../../dist/stores/peer/server/expiry.js';
import { invite, revoke } from '../../dist/stores/peer/server/invitations.js';
import { reportSpaces } from '../../dist/stores/peer/server/space-report.js';
import { s3Error, startFaultProxy } from '../support/fault-proxy.js';
import { startLockedBucket } from '../support/locked-bucket.js';
import { startMemoryBucket } from '../support/memory-bucket.js';
import { eventually, peerNetwork } from '../support/peer-network.js';
import { storeConformance } from '../support/store-conformance.js';

const HOUR_MS = 3_600_000;
const UNIT_BYTES = 4096;
const newToken = () => randomBytes(32);
const newUnit = () => randomBytes(UNIT_BYTES);

async function read(store, token) {
  const into = Buffer.alloc(UNIT_BYTES);
  const result = await store.get(token, into);
  return result === 'found' ? into : result;
}

/** A time after all that went before, and a whole second before all that follows. */
async function pause() {
  const timeMs = Date.now() + 1;
  await sleep(1020 - (timeMs % 1000));
  return timeMs;
}

const KINDS = {
  'a peer': async (t) => {
    const network = peerNetwork(t);
    return network.store((await network.peer({ keepDeletedMs: HOUR_MS })).invitation);
  },
  'a swarm': async (t) => {
    const network = peerNetwork(t);
    return network.store((await network.swarm(2, { keepDeletedMs: HOUR_MS })).address);
  },
  'a locked bucket': async (t) => {
    const store = await openStore(await startLockedBucket(t));
    t.after(() => store.close());
    return store;
  },
};

storeConformance('a locked bucket', KINDS['a locked bucket'], { refusesTakenNames: true });

describe('the past', { concurrency: true }, () => {
  for (const [kind, open] of Object.entries(KINDS)) {
    it(`of ${kind} outlasts all that a client can do`, async (t) => {
      const whole = await open(t);
      const [key] = (await whole.swarm?.keepers(1)) ?? [];
      const inside = (store) => store.swarm?.member(key) ?? store;
      const store = inside(whole);
      const [deleted, replaced, repeated, later] = Array.from({ length: 4 }, newToken);
      const [unit, label] = [newUnit(), randomBytes(56)];
      const emptyMs = await pause();
      await whole.writeLabel(label);
      for (const token of [deleted, replaced, repeated]) await store.put(token, unit);
      const thenMs = await pause();

      await store.put(repeated, unit);
      await store.put(later, unit);
      for (let round = 0; round < 3; round++) {
        await store.delete([deleted]);
        await store.put(replaced, newUnit());
        await whole.writeLabel(randomBytes(56));
        if (round === 1) await store.put(deleted, newUnit());
      }
      await whole.deleteLabel();
      await store.flush();

      const [empty, then, now] = [emptyMs, thenMs, Date.now()].map((timeMs) => seenFrom(at(timeMs), whole));
      for (const view of [then, seenFrom(since(0), whole)]) {
        assert.deepEqual(await view.readLabel(), label);
        for (const token of [deleted, replaced, repeated]) assert.deepEqual(await read(inside(view), token), unit);
      }
      assert.equal(await read(inside(then), later), 'absent');
      for (const view of [empty, now]) {
        assert.equal(await view.readLabel(), null);
        assert.equal(await read(inside(view), deleted), 'absent');
      }
      assert.deepEqual(await read(inside(now), replaced), await read(store, replaced));
      await assert.rejects(inside(then).delete([repeated]), { fault: 'read-only' });
    });
  }
});

describe('a peer that keeps what is deleted', () => {
  it('counts it against the quota, across a restart, until its time is over', async (t) => {
    const network = peerNetwork(t);
    const peer = await network.peer({ keepDeletedMs: HOUR_MS, quotaBytes: 4 * UNIT_BYTES });
    const store = await network.store(peer.invitation);
    const tokens = Array.from({ length: 4 }, newToken);
    const unit = newUnit();
    for (const token of tokens) await store.put(token, unit);
    await assert.rejects(store.put(tokens[0], newUnit()), { fault: 'full' });
    assert.deepEqual(await read(store, tokens[0]), unit);
    await store.delete(tokens.slice(1));
    await assert.rejects(store.put(newToken(), unit), { fault: 'full' });
    await assert.rejects(store.writeLabel(randomBytes(56)), { fault: 'full' });
    await peer.close();
    await network.peer({ dir: peer.dir });
    assert.equal((await eventually(() => store.space())).freeBytes, 0);
    const [{ usedBytes, keptBytes, keepDeletedMs }] = await reportSpaces(peer.dir);
    assert.deepEqual([usedBytes, keptBytes, keepDeletedMs], [4 * UNIT_BYTES, 3 * UNIT_BYTES, HOUR_MS]);

    await invite(peer.dir, 'default', undefined, 500);
    await eventually(async () => assert.equal((await store.space()).freeBytes, 3 * UNIT_BYTES));
    assert.deepEqual(await store.history.versions(tokens[1]), []);
    assert.deepEqual(await read(store, tokens[0]), unit);
  });

  it('for one invitation goes on when that is revoked and made anew, and keeps nothing for the others', async (t) => {
    const network = peerNetwork(t);
    const peer = await network.peer();
    const stolen = await network.store(await invite(peer.dir, 'laptop', undefined, HOUR_MS));
    const [token, unit] = [newToken(), newUnit()];
    await stolen.put(token, unit);
    await sleep(5);
    await stolen.delete([token]);
    assert.match((await stolen.warnings())[0], /keeps what is deleted/);
    await revoke(peer.dir, 'laptop');
    const renewed = await network.store(await invite(peer.dir, 'laptop', 1024 ** 2));
    assert.deepEqual(await read(seenFrom(since(0), renewed), token), unit);
    await assert.rejects(seenFrom(since(0), await network.store(peer.invitation)).readLabel(), /--keep-deleted/);
  });

  it('still does after an earlier scarfs has rewritten its files', async (t) => {
    const network = peerNetwork(t);
    const peer = await network.peer({ keepDeletedMs: HOUR_MS });
    await invite(peer.dir, 'laptop', undefined, 2 * HOUR_MS);
    await peer.close();
    for (const path of ['peer.json', 'invitations/laptop.json'].map((name) => join(peer.dir, name)))
      writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path)), keepDeletedMs: undefined }));
    await network.peer({ dir: peer.dir });
    assert.deepEqual(
      (await reportSpaces(peer.dir)).map(({ keepDeletedMs }) => keepDeletedMs),
      [HOUR_MS, 2 * HOUR_MS],
    );
  });

  it('removes nothing by a clock that jumps ahead and is put right', () => {
    const expiry = new Expiry();
    const dueBetween = (fromS, toS, offsetMs) => {
      let count = 0;
      for (let second = fromS; second < toS; second += 2)
        count += expiry.isDue(24 * HOUR_MS, offsetMs + 1000 * second, 1000 * second);
      return count;
    };
    assert.equal(dueBetween(0, 3000, 0), 0);
    assert.ok(dueBetween(3000, 8000, 0) > 0);
    assert.equal(dueBetween(8000, 11_000, 9000 * HOUR_MS), 0);
    assert.ok(dueBetween(11_000, 16_000, 0) > 0);
  });
});

it('a bucket that knows no conditions takes new units all the same, and is asked only once', async (t) => {
  const bucket = await startMemoryBucket();
  const proxy = await startFaultProxy(bucket.port);
  const address = `s3://plain/pool?endpoint=http://127.0.0.1:${proxy.port}`;
  const store = await openStore({ address, credentials: { accessKeyId: 'id', secretAccessKey: 'secret' } });
  t.after(() => Promise.all([store.close(), proxy.close(), bucket.close()]));
  let refusals = 0;
  const refuseConditions = (request, response, forward) =>
    request.headers['if-none-match'] && ++refusals
      ? s3Error(501, 'NotImplemented')(request, response)
      : forward((reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers)));
  proxy.inject(refuseConditions, 10, 'PUT');
  for (let count = 0; count < 3; count++) assert.equal(await store.putNew(newToken(), newUnit()), true);
  assert.deepEqual([refusals, bucket.objects.size], [1, 3]);
  await assert.rejects(seenFrom(since(0), store).readLabel(), /keeps nothing/);
});

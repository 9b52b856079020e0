import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, it } from 'node:test';
import { withBandwidthLimit } from '../../dist/stores/limit.js';
import { MemoryStore } from '../support/memory-store.js';

const token = randomBytes(32);
const unit = Buffer.alloc(1000);

function simulatedClock() {
  const clock = {
    elapsedMs: 0,
    nowMs: () => clock.elapsedMs,
    async sleep(delayMs) {
      clock.elapsedMs += delayMs;
    },
  };
  return clock;
}

describe('the bandwidth limit', () => {
  it('spreads puts and gets over time, and saves up little while idle', async () => {
    const clock = simulatedClock();
    const store = withBandwidthLimit(new MemoryStore(), 10_000, clock);
    for (let round = 0; round < 2; round++) {
      const startMs = clock.elapsedMs;
      await Promise.all(Array.from({ length: 50 }, () => store.put(token, unit)));
      await Promise.all(Array.from({ length: 50 }, () => store.get(token, Buffer.alloc(1000))));
      // The last unit starts when 99 have been paid for, less the burst.
      assert.equal(clock.elapsedMs - startMs, 9900 - 250);
      clock.elapsedMs += 3_600_000;
    }
  });

  it('charges nothing for an absent unit', async () => {
    const clock = simulatedClock();
    const store = withBandwidthLimit(new MemoryStore(), 1000, clock);
    for (let count = 0; count < 10; count++) await store.get(token, Buffer.alloc(1000));
    assert.equal(clock.elapsedMs, 0);
  });

  it('does not hold up a search for many absent units at once, and charges for what it finds', async () => {
    const clock = simulatedClock();
    const inner = new MemoryStore();
    const store = withBandwidthLimit(inner, 1000, clock);
    const get = () => store.get(token, Buffer.alloc(1000));
    await get();
    await Promise.all(Array.from({ length: 100 }, get));
    assert.equal(clock.elapsedMs, 0);
    await inner.put(token, unit);
    await Promise.all(Array.from({ length: 10 }, get));
    assert.equal(clock.elapsedMs, 9000 - 250);
  });

  it('does not make an absent unit wait for one that was found', async () => {
    const clock = simulatedClock();
    const store = withBandwidthLimit(new MemoryStore(), 100, clock);
    await store.put(token, unit);
    assert.equal(await store.get(randomBytes(32), Buffer.alloc(1000)), 'absent');
    assert.equal(clock.elapsedMs, 0);
  });

  it('lets a few second looks at a unit pass, and then charges for them', async () => {
    const clock = simulatedClock();
    const store = withBandwidthLimit(new MemoryStore(), 100, clock, 3);
    await store.put(token, unit);
    for (let count = 0; count < 3; count++) await store.get(token, Buffer.alloc(1000));
    assert.equal(clock.elapsedMs, 0);
    await store.get(token, Buffer.alloc(1000));
    assert.equal(clock.elapsedMs, 10_000 - 250);
  });

  it("is shared by a swarm's members", async () => {
    const clock = simulatedClock();
    const inner = Object.assign(new MemoryStore(), { swarm: { member: () => new MemoryStore() } });
    const { swarm } = withBandwidthLimit(inner, 1000, clock);
    for (const key of ['a', 'b', 'c']) await swarm.member(key).put(token, unit);
    assert.equal(clock.elapsedMs, 2000 - 250);
  });

  it('lets waiting calls go when the store is closed', async () => {
    const store = withBandwidthLimit(new MemoryStore(), 1);
    await store.put(token, unit);
    const waiting = [1, 2].map(() => assert.rejects(store.put(token, unit), /closed/));
    await store.close();
    await Promise.all(waiting);
  });

  it('keeps the optional parts of a store, and adds none', () => {
    const inner = Object.assign(new MemoryStore(), {
      limitsItsWaits: true,
      bind(key) {
        this.key = key;
      },
    });
    const store = withBandwidthLimit(inner, 1000);
    store.bind(token);
    assert.deepEqual(
      [inner.key, store.limitsItsWaits, 'warnings' in store, 'swarm' in store],
      [token, true, false, false],
    );
  });
});

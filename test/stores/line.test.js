/** The pacing of requests, on a line and a clock that are simulated. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { describe, it } from 'node:test';
import { Holder } from '../../dist/src/pool/holder.js';
import { Line } from '../../dist/stores/line/line.js';
import { StoreError } from '../../dist/stores/store.js';
import { SeededRandom } from '../support/seeded-random.js';
import { VirtualClock } from '../support/virtual-clock.js';

// The pauses between attempts are drawn from this.
const jitter = new SeededRandom('jitter');
Math.random = () => jitter.below(2 ** 32) / 2 ** 32;

const KIB = 1024;
const UNIT_BYTES = 256 * KIB;
const TIMEOUT_MS = 30_000;

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const failure = (more) => Object.assign(new StoreError('unavailable', 'It failed.'), more);

function simulated(body) {
  const clock = new VirtualClock();
  const startMs = clock.nowMs;
  clock.steadyMs = () => clock.nowMs - startMs;
  return () => clock.run(() => body(clock));
}

/** Its transfers share it evenly, and show no progress until they end. */
class Wire {
  sentBytes = 0;
  mostAtOnce = 0;
  timeOuts = 0;
  #flows = new Set();
  #updatedMs = 0;
  #cancel = () => {};

  constructor(clock, mbitPerS, serviceMs = 50) {
    Object.assign(this, { clock, mbitPerS, serviceMs });
  }

  transfer(line, sizeBytes) {
    return new Promise((resolve, reject) => {
      const watch = line.watch(TIMEOUT_MS, () => {
        this.#update(() => this.#flows.delete(flow));
        this.timeOuts++;
        reject(failure());
      });
      const flow = { leftBytes: sizeBytes, end: () => this.clock.after(this.serviceMs, () => resolve(watch.stop())) };
      this.#update(() => this.#flows.add(flow));
    });
  }

  slowTo(mbitPerS) {
    this.#update(() => Object.assign(this, { mbitPerS }));
  }

  #update(change) {
    const eachPerMs = () => (this.mbitPerS * 125) / this.#flows.size;
    const shareBytes = (this.clock.steadyMs() - this.#updatedMs) * eachPerMs();
    this.#updatedMs = this.clock.steadyMs();
    for (const flow of this.#flows) {
      this.sentBytes += Math.min(shareBytes, flow.leftBytes);
      flow.leftBytes -= shareBytes;
      if (flow.leftBytes < 1 && this.#flows.delete(flow)) flow.end();
    }
    change?.();
    this.mostAtOnce = Math.max(this.mostAtOnce, this.#flows.size);
    this.#cancel();
    const leastBytes = Math.min(...[...this.#flows].map(({ leftBytes }) => leftBytes));
    if (this.#flows.size > 0) this.#cancel = this.clock.after(leastBytes / eachPerMs(), () => this.#update());
  }
}

function putAll(wire, lines, count, sizeBytes = UNIT_BYTES) {
  return Promise.all(
    lines.flatMap((line) => times(count, () => line.put(sizeBytes, () => wire.transfer(line, sizeBytes)))),
  );
}

describe('stores that share a line', () => {
  for (const [mbitPerS, stores, unitKiB, count] of [
    [0.5, 1, 256, 64],
    [0.5, 3, 256, 64],
    [0.5, 11, 256, 16],
    [0.5, 3, 4096, 6],
    [0.5, 5, 16, 200],
    [2, 3, 256, 64],
    [10, 3, 256, 128],
    [100, 5, 1024, 128],
  ]) {
    it(
      `fill ${mbitPerS} Mbit/s and send nothing twice: ${stores} with units of ${unitKiB} KiB`,
      simulated(async (clock) => {
        const wire = new Wire(clock, mbitPerS);
        await putAll(
          wire,
          times(stores, () => new Line(64, clock)),
          count,
          unitKiB * KIB,
        );
        const dueBytes = stores * count * unitKiB * KIB;
        assert.ok(wire.sentBytes < 1.001 * dueBytes, `${wire.sentBytes / dueBytes} times the bytes`);
        assert.ok(dueBytes / clock.steadyMs() > 0.95 * 125 * mbitPerS, `${clock.steadyMs()} ms`);
      }),
    );
  }

  it(
    'get through when it drops from 1 Gbit/s to 0.5 Mbit/s, and widen again afterwards',
    simulated(async (clock) => {
      const [wire, lines] = [new Wire(clock, 1000), times(3, () => new Line(64, clock))];
      clock.after(1500, () => wire.slowTo(0.5));
      await putAll(wire, lines, 300);
      assert.ok(clock.steadyMs() > 10 * TIMEOUT_MS);
      assert.ok(wire.timeOuts <= 3 * 64, 'only what was under way is sent again');
      wire.slowTo(1000);
      wire.mostAtOnce = 0;
      await putAll(wire, lines, 200);
      assert.ok(wire.mostAtOnce > 150);
    }),
  );

  for (const [serviceMs, rounds] of [
    [50, 13],
    [3000, 20],
  ]) {
    it(
      `reach 64 requests at once on a fast one, with a service that takes ${serviceMs} ms`,
      simulated(async (clock) => {
        const wire = new Wire(clock, 1e6, serviceMs);
        await putAll(wire, [new Line(64, clock)], 640);
        assert.ok(clock.steadyMs() <= rounds * (serviceMs + 2), `${clock.steadyMs() / serviceMs} rounds`);
      }),
    );
  }

  it(
    'fetch few units at once on a slow one, and still search side by side',
    simulated(async (clock) => {
      const [wire, line] = [new Wire(clock, 0.5), new Line(64, clock)];
      const fetch = () => line.get(UNIT_BYTES, () => wire.transfer(line, UNIT_BYTES).then(() => 'found'));
      await fetch();
      await Promise.all(times(20, fetch));
      assert.equal(wire.mostAtOnce, 1);
      const startMs = clock.steadyMs();
      await Promise.all(times(160, () => line.get(UNIT_BYTES, () => clock.sleep(50).then(() => 'absent'))));
      assert.ok(clock.steadyMs() - startMs <= 14 * 50);
    }),
  );
});

describe('a store that fails', () => {
  async function attemptsAt(line, error) {
    let attempts = 0;
    await assert.rejects(
      line.ask(async () => ++attempts && Promise.reject(error)),
      error,
    );
    return attempts;
  }

  it(
    'is asked a bounded number of times, and once if the fault will last',
    simulated(async (clock) => {
      const line = new Line(64, clock);
      assert.equal(await attemptsAt(line, failure()), 6);
      assert.equal(await attemptsAt(line, failure({ retryAfterMs: 0 })), 6);
      for (const fault of ['full', 'read-only', 'refused']) assert.equal(await attemptsAt(line, failure({ fault })), 1);
      await line.ask(async () => {});
      assert.equal(await attemptsAt(line, failure({ retryAfterMs: 0 })), 12);
      let attempts = 0;
      const failAlone = () => line.ask(async () => attempts++).then(() => Promise.reject(failure()));
      await assert.rejects(line.put(UNIT_BYTES, failAlone));
      assert.equal(attempts, 12);
    }),
  );

  it(
    'by never answering fails all that waits for it after two time-outs',
    simulated(async (clock) => {
      const [wire, line] = [new Wire(clock, 1e-6), new Line(64, clock)];
      const puts = await Promise.allSettled(times(100, () => putAll(wire, [line], 1)));
      assert.ok(puts.every(({ reason }) => reason.fault === 'unavailable'));
      assert.equal(Math.round(clock.steadyMs() / 1000), 60);
    }),
  );

  it(
    'by trickling is given up',
    simulated(async (clock) => {
      let isGivenUp = false;
      const watch = new Line(64, clock).watch(1000, () => (isGivenUp = true));
      while (!isGivenUp) await clock.sleep(500).then(watch.progress);
      assert.equal(Math.floor(clock.steadyMs() / 1000), 20);
    }),
  );

  for (const [what, more] of [
    ['SlowDown', { retryAfterMs: 0 }],
    ['another passing error', {}],
  ]) {
    it(
      `three requests in ten with ${what} takes them all in the end`,
      simulated(async (clock) => {
        const line = new Line(64, clock);
        let [seed, done] = [1, 0];
        const attempt = async () => {
          await clock.sleep(50);
          seed = (seed * 48_271) % 2_147_483_647;
          if (seed % 10 < 3) throw failure(more);
          done++;
        };
        await Promise.all(times(3000, () => line.put(UNIT_BYTES, attempt)));
        assert.equal(done, 3000);
      }),
    );
  }

  it(
    'all but eight requests at a time is soon asked little more than that',
    simulated(async (clock) => {
      const line = new Line(64, clock);
      let [running, refused] = [0, 0];
      const attempt = async () => {
        if (running === 8 && ++refused) throw await clock.sleep(50).then(() => failure({ retryAfterMs: 0 }));
        running++;
        await clock.sleep(50);
        running--;
      };
      await Promise.all(times(1000, () => line.put(UNIT_BYTES, attempt)));
      assert.ok(refused < 100, `${refused} were refused`);
    }),
  );
});

describe('a store that names a pause', () => {
  function pausingOnce(clock, retryAfterMs) {
    const askedMs = [];
    const attempt = async () => askedMs.push(clock.steadyMs()) === 1 && Promise.reject(failure({ retryAfterMs }));
    return { askedMs, attempt };
  }

  it(
    'is asked nothing meanwhile, and its holder waits',
    simulated(async (clock) => {
      const [line, { askedMs, attempt }] = [new Line(64, clock), pausingOnce(clock, 100_000)];
      const store = { limitsItsWaits: true, put: () => line.put(UNIT_BYTES, attempt), space: async () => null };
      const site = { storeId: '00', remote: true, traffic: {}, store: async () => store, verify: async () => null };
      const holder = new Holder(1, null, site, clock);
      await holder.probe(false, 0);
      await Promise.all([holder.put(randomBytes(32), Buffer.alloc(1)), clock.sleep(10).then(() => line.ask(attempt))]);
      assert.deepEqual([askedMs, holder.state], [[0, 100_000, 100_000], 'online']);
    }),
  );

  it(
    'that is too long to wait out fails at once until then',
    simulated(async (clock) => {
      const [line, { askedMs, attempt }] = [new Line(64, clock), pausingOnce(clock, 600_000)];
      await assert.rejects(line.ask(attempt), { retryAfterMs: 600_000 });
      await assert.rejects(line.put(UNIT_BYTES, attempt), { retryAfterMs: 600_000 });
      assert.ok(clock.steadyMs() < 1000);
      await clock.sleep(500_000);
      await line.ask(attempt);
      assert.deepEqual(askedMs, [0, 600_000]);
    }),
  );

  it(
    'lets its requests go when it is closed',
    simulated(async (clock) => {
      const [line, { attempt }] = [new Line(64, clock), pausingOnce(clock, 100_000)];
      clock.after(5000, () => line.close());
      await Promise.all(times(3, () => assert.rejects(line.put(UNIT_BYTES, attempt), /closed/)));
      assert.equal(clock.steadyMs(), 5000);
    }),
  );
});

import { setImmediate as nextTurn } from 'node:timers/promises';
import { Seeded } from '../seeded.js';

/** A `World` whose clock jumps from timer to timer. All work between timers must be done on the main thread. */
export class VirtualWorld {
  #nowMs = Date.UTC(2030, 0, 1);
  /** Earliest first. */
  #timers = [];
  #chance;

  constructor(seed) {
    this.#chance = new Seeded(seed);
  }

  nowMs = () => this.#nowMs;
  steadyMs = this.nowMs;
  randomBytes = (count) => this.#chance.bytes(count);
  pause = () => new Promise((resolve) => this.after(0, resolve));
  syncFile = async () => {};
  syncFileNow = () => {};
  freeBytes = () => 2 ** 40;

  after(delayMs, action) {
    const timer = { atMs: this.#nowMs + delayMs, action };
    this.#timers.splice(this.#timers.findLastIndex(({ atMs }) => atMs <= timer.atMs) + 1, 0, timer);
    return () => {
      this.#timers = this.#timers.filter((other) => other !== timer);
    };
  }

  /** Runs the clock until `work` has settled. */
  async finish(work) {
    let settled = false;
    const result = Promise.resolve(work).finally(() => {
      settled = true;
    });
    result.catch(() => {});
    for (await nextTurn(); !settled; await nextTurn()) {
      const timer = this.#timers.shift();
      this.#nowMs = timer?.atMs ?? this.#nowMs;
      timer?.action();
    }
    return result;
  }

  elapse(durationMs) {
    return this.finish(new Promise((resolve) => this.after(durationMs, resolve)));
  }
}

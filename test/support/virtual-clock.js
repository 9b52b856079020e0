import { setImmediate as settle } from 'node:timers/promises';

/** Six minutes before midnight, so that a test can wait for a new day. */
const START_MS = Date.UTC(2030, 0, 1, 23, 54);
const HOUR_MS = 3_600_000;

/** Time that jumps to the next timer as soon as nothing else can run. Work under it must wait for nothing real. */
export class VirtualClock {
  nowMs = START_MS;
  /** The next one last. */
  #timers = [];

  after(delayMs, action) {
    const timer = { dueMs: this.nowMs + Math.ceil(Math.max(0, delayMs)), action };
    this.#timers.splice(this.#timers.findLastIndex(({ dueMs }) => dueMs > timer.dueMs) + 1, 0, timer);
    return () => {
      timer.action = null;
    };
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Drives the clock until `work` ends. Work that would wait for ever fails instead. */
  async run(work, limitMs = 3 * HOUR_MS) {
    const untilMs = this.nowMs + limitMs;
    let ended = false;
    const result = work().finally(() => {
      ended = true;
    });
    result.catch(() => undefined);
    for (await settle(); !ended; await settle()) {
      let timer = this.#timers.pop();
      while (timer?.action === null) timer = this.#timers.pop();
      if (!timer || timer.dueMs > untilMs) throw new Error('The work never ends.');
      this.nowMs = timer.dueMs;
      timer.action();
    }
    return result;
  }
}

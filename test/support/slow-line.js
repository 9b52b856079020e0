import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const PACKET_BYTES = 4096;
/** Timers fire late, and the line makes up for this much. */
const SLACK_MS = 10;

/** One direction, which the connections share packet by packet. */
class Direction {
  bytes = 0;
  #freeAtMs = 0;

  constructor(bitsPerS, delayMs) {
    Object.assign(this, { bitsPerS, delayMs });
  }

  async carry(from, to) {
    let arrived;
    const later = (action) => {
      arrived = Promise.all([arrived, sleep(this.delayMs)]).then(action);
    };
    try {
      for await (const chunk of from.iterator({ destroyOnReturn: false })) {
        for (let at = 0; at < chunk.length && !to.destroyed; at += PACKET_BYTES) {
          const packet = chunk.subarray(at, at + PACKET_BYTES);
          await this.#pass(packet.length);
          later(() => to.write(packet));
        }
      }
      later(() => to.end());
    } catch {
      to.destroy();
    }
  }

  async #pass(sizeBytes) {
    const nowMs = performance.now();
    this.#freeAtMs = Math.max(this.#freeAtMs, nowMs - SLACK_MS) + (8000 * sizeBytes) / this.bitsPerS;
    this.bytes += sizeBytes;
    if (this.#freeAtMs > nowMs) await sleep(this.#freeAtMs - nowMs);
  }
}

/** A TCP relay on 127.0.0.1 to `targetPort` there. `up.bytes` and `down.bytes` count what it has carried. */
export async function startSlowLine(targetPort, { bitsPerS, roundTripMs }) {
  const [up, down] = [new Direction(bitsPerS, roundTripMs / 2), new Direction(bitsPerS, roundTripMs / 2)];
  const options = { allowHalfOpen: true, noDelay: true };
  const sockets = new Set();
  const server = net.createServer(options, (near) => {
    const far = net.connect({ ...options, host: '127.0.0.1', port: targetPort });
    for (const socket of [near, far])
      sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    void up.carry(near, far);
    void down.carry(far, near);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    up,
    down,
    close() {
      for (const socket of sockets) socket.destroy();
      return new Promise((resolve) => server.close(resolve));
    },
  };
}

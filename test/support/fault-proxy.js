import { once } from 'node:events';
import http from 'node:http';
import { pipeline } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

/** A fault that answers in the server's place. */
export function answer(status, body = '', headers = {}) {
  return (request, response) => request.resume().on('end', () => response.writeHead(status, headers).end(body));
}

export function s3Error(status, code, more = '') {
  return answer(status, `<?xml version="1.0" encoding="UTF-8"?>\n<Error><Code>${code}</Code>${more}</Error>`);
}

/** Passes on the headers and about half of the first bytes of the body, then calls `end`. */
function halfReply(end) {
  return (_request, response, forward) =>
    forward((reply) => {
      response.writeHead(reply.statusCode, reply.rawHeaders);
      reply.once('data', (chunk) => response.write(chunk.subarray(0, chunk.length >> 1), () => end(response)));
    });
}

/** Each takes the request, the response and `forward(onReply)`, which asks the real server. */
export const FAULTS = {
  503: s3Error(503, 'SlowDown'),
  reset: (request) => request.socket.resetAndDestroy(),
  /** The server does what it was asked, and the client never hears. */
  lostReply: (request, _response, forward) => forward((reply) => reply.resume() && request.socket.destroy()),
  stall: (request) => request.resume(),
  shortBody: halfReply((response) => response.destroy()),
  stalledBody: halfReply(() => {}),
};

/**
 * An HTTP proxy on 127.0.0.1 in front of `targetPort` there. It keeps the Host header, so signatures hold.
 * - `inject(fault, count, method)`: the next `count` requests meet a fault, by name or as a function.
 * - `latencyMs`: added to every request. `hold(delayMs)`: nothing is passed on for that long.
 * - `counts`: requests by method, `connections`, and `mostAtOnce`.
 */
export async function startFaultProxy(targetPort, { latencyMs = 0 } = {}) {
  const agent = new http.Agent({ keepAlive: true });
  const counts = { GET: 0, PUT: 0, POST: 0, DELETE: 0, connections: 0, mostAtOnce: 0 };
  let planned = [];
  let heldUntilMs = 0;
  let atOnce = 0;

  async function handle(request, response) {
    const { method, url: path, headers } = request;
    counts[method] = (counts[method] ?? 0) + 1;
    counts.mostAtOnce = Math.max(counts.mostAtOnce, ++atOnce);
    response.once('close', () => atOnce--);
    const plan = planned.find((each) => each.count > 0 && (each.method ?? method) === method);
    if (plan) plan.count--;
    const delayMs = proxy.latencyMs + Math.max(0, heldUntilMs - Date.now());
    if (delayMs > 0) await sleep(delayMs, undefined, { ref: false });
    if (request.destroyed) return;

    const forward = (onReply) => {
      const onward = http.request({ host: '127.0.0.1', port: targetPort, agent, method, path, headers }, onReply);
      request.pipe(onward.on('error', () => response.destroy()));
      response.once('close', () => response.writableFinished || onward.destroy());
    };
    if (plan) plan.fault(request, response, forward);
    else forward((reply) => pipeline(reply, response.writeHead(reply.statusCode, reply.rawHeaders), () => {}));
  }

  const server = http.createServer({ keepAliveTimeout: 60_000 }, handle);
  server.on('connection', () => counts.connections++);
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const proxy = {
    port: server.address().port,
    latencyMs,
    counts,
    inject(fault, count = 1, method = undefined) {
      planned.push({ fault: typeof fault === 'function' ? fault : FAULTS[fault], count, method });
    },
    hold(delayMs) {
      heldUntilMs = Date.now() + delayMs;
    },
    /** Drops the faults that are still planned. */
    heal() {
      planned = [];
      heldUntilMs = 0;
    },
    async close() {
      const closed = new Promise((resolve) => server.close(resolve));
      server.closeAllConnections();
      agent.destroy();
      await closed;
    },
  };
  return proxy;
}

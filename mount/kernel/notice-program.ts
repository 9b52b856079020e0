import { readSync, writeSync } from 'node:fs';
import { constants } from 'node:os';
import { writeNotices } from './notice-sender.js';
import { Request } from './request.js';

/** The program that `NoticeSender` starts. It ends with the daemon, and the kernel then fails every caller. */

const DEVICE_FD = 3;
const REFUSE_EVERY_MS = 1;
const REFUSED_AT_ONCE = 256;

/** A notice that outlives the daemon may be waiting behind a request that nobody else will take. */
function refuseRequests(request: Request): void {
  try {
    for (let count = 0; count < REFUSED_AT_ONCE; count++) {
      readSync(DEVICE_FD, request.bytes);
      writeSync(DEVICE_FD, request.bytes, 0, request.finish(-constants.errno.ENOTCONN));
    }
  } catch {
    // There is no request, or it wanted no reply.
  }
}

process.on('message', async (notices: string[]) => {
  const failures = await writeNotices(DEVICE_FD, notices);
  if (process.connected) process.send?.(failures, () => {});
});

const outliveDaemon = (): unknown => setInterval(refuseRequests, REFUSE_EVERY_MS, new Request()).unref();
if (process.connected) process.once('disconnect', outliveDaemon);
else outliveDaemon();

// A signal to the whole service is meant for the daemon, which needs notices sent until it has unmounted.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});

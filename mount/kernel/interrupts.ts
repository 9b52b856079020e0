import { readFileSync } from 'node:fs';

const CHECK_EVERY_MS = 100;
const SIGKILL_BIT = 0x100;

/**
 * The kernel reports any signal to a waiting caller, but programs do not expect EINTR from a disk. So a request is
 * given up only once its caller is being killed, which may be later and is not reported again.
 */
export function whenKilled(pid: number, giveUp: () => void): NodeJS.Timeout {
  const timer = setInterval(() => {
    if (!isBeingKilled(pid)) return;
    clearInterval(timer);
    giveUp();
  }, CHECK_EVERY_MS);
  return timer.unref();
}

/** Every fatal signal shows as a pending SIGKILL. */
function isBeingKilled(pid: number): boolean {
  try {
    const pending = /^SigPnd:\s*\w*(\w{4})$/m.exec(readFileSync(`/proc/${pid}/status`, 'latin1'));
    return (Number.parseInt(pending?.[1] ?? '0', 16) & SIGKILL_BIT) !== 0;
  } catch {
    return false;
  }
}

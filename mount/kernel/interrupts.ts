import { readFileSync } from 'node:fs';

const CHECK_EVERY_MS = 100;
/** SIGHUP, SIGINT, SIGQUIT, SIGKILL and SIGTERM, as bits of a signal mask. */
const FATAL_BY_DEFAULT = 0x4107;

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

function isBeingKilled(pid: number): boolean {
  let status: string;
  try {
    status = readFileSync(`/proc/${pid}/status`, 'latin1');
  } catch {
    return false;
  }
  const mask = (name: string): number =>
    Number.parseInt(new RegExp(`^${name}:\\s*\\w*(\\w{4})$`, 'm').exec(status)?.[1] ?? '0', 16);
  const survived = mask('SigBlk') | mask('SigIgn') | mask('SigCgt');
  return ((mask('SigPnd') | mask('ShdPnd')) & ~survived & FATAL_BY_DEFAULT) !== 0;
}

import { readFileSync, readlinkSync } from 'node:fs';
import type { Request } from './request.js';

const CAP_FOWNER = 1 << 3;
const CAP_FSETID = 1 << 4;
/** The numbers of chown, fchown, lchown and fchownat, as far as an architecture has them. */
const CHOWN_CALLS: Partial<Record<string, readonly number[]>> = {
  x64: [92, 93, 94, 260],
  arm64: [54, 55],
  riscv64: [54, 55],
  loong64: [54, 55],
  arm: [198, 207, 212, 325],
  ia32: [198, 207, 212, 298],
  ppc64: [16, 95, 181, 289],
};
/** A caller shows its system call only once it has gone to sleep, which we can be quicker than. */
const SLEEP_WAIT_MS = 50;

/** The thread behind a request, with what the protocol does not say of it. */
export interface Caller {
  readonly uid: number;
  readonly groups: readonly number[];
  readonly keepsSetId: boolean;
  /** Whether it has the rights of the owner over this user's files. */
  actsFor(owner: number): boolean;
}

function readProc(pid: number | 'self', name: string): string | null {
  try {
    // In the /proc of another PID namespace, the number would be some other process's.
    if (readlinkSync('/proc/self') !== String(process.pid)) return null;
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return null;
  }
}

/**
 * Too slow for every request. The ids in /proc come first, since overlayfs sends those of whoever mounted it. Of a
 * caller that is hidden from us, root is taken to have its usual capabilities.
 */
export function callerOf({ pid, uid, gid }: Request): Caller {
  const status = readProc(pid, 'status');
  if (status === null)
    return { uid, groups: [gid], keepsSetId: uid === 0, actsFor: (owner) => uid === 0 || uid === owner };
  const field = (name: string): string[] => new RegExp(`^${name}:(.*)$`, 'm').exec(status)?.[1]?.match(/\w+/g) ?? [];
  const capabilities = Number.parseInt(field('CapEff')[0]?.slice(-4) ?? '0', 16);
  const fileUid = Number(field('Uid')[3] ?? uid);
  // Anyone can have every capability in a user namespace of their own. They reach only the users mapped into it.
  const uidMap = readProc(pid, 'uid_map');
  const isOfOurs = uidMap === readProc('self', 'uid_map');
  const reaches = (owner: number): boolean =>
    isOfOurs ||
    [...(uidMap ?? '').matchAll(/(\d+) +(\d+)$/gm)].some(
      ([, first, count]) => owner >= Number(first) && owner < Number(first) + Number(count),
    );
  return {
    uid: fileUid,
    groups: [field('Gid')[3] ?? gid, ...field('Groups')].map(Number),
    keepsSetId: isOfOurs && (capabilities & CAP_FSETID) !== 0,
    actsFor: (owner) => owner === fileUid || ((capabilities & CAP_FOWNER) !== 0 && reaches(owner)),
  };
}

/** False too if we may not look. */
export function isInChown({ pid }: Request): boolean {
  const deadlineMs = performance.now() + SLEEP_WAIT_MS;
  let call = readProc(pid, 'syscall');
  while (call === 'running\n' && performance.now() < deadlineMs) call = readProc(pid, 'syscall');
  return CHOWN_CALLS[process.arch]?.includes(Number.parseInt(call ?? '', 10)) ?? false;
}

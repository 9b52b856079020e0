import type { MountFlag, MountOptions } from './driver.js';
import { isRoot } from './requirements.js';

/**
 * The flags asked for, and those that go without asking. Setuid bits and device nodes take effect only on a drive that
 * root keeps to itself. On a shared one, anyone who ever knew the passphrase could have planted them.
 */
export function flagsOf({ flags = [], allowOther }: MountOptions): MountFlag[] {
  return isRoot() && !allowOther ? [...flags] : [...new Set<MountFlag>(['nosuid', 'nodev', ...flags])];
}

/** Whether such a change must be synced before it returns. The kernel sees to that only for writes. */
export function mustSync({ flags = [] }: MountOptions, change: 'name' | 'node'): boolean {
  return flags.includes('sync') || (change === 'name' && flags.includes('dirsync'));
}

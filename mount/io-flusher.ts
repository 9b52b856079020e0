import { readdirSync } from 'node:fs';
import { access } from 'node:fs/promises';
import { loadAddon } from './kernel/addon.js';

/**
 * Tells the kernel that this process is on the way to a disk. When memory is short, it is then not made to wait for
 * the writing of pages that only it can write. It takes CAP_SYS_RESOURCE, Linux 5.6 and the addon.
 */
export async function markAsIoFlusher(): Promise<void> {
  try {
    const addon = loadAddon();
    // The mark is each thread's own, and those that start later inherit it.
    if (addon.markIoFlusher(process.pid) < 0) return;
    // This starts Node's pool of threads, which do the writing, so that each of them asks for itself.
    await access('/proc/self/task');
    for (const thread of readdirSync('/proc/self/task')) addon.markIoFlusher(Number(thread));
  } catch {
    // The drive works without.
  }
}

import { open } from 'node:fs/promises';

const STEP_BYTES = 4 * 1024 * 1024;
const MOST_BYTES = 1024 * 1024 * 1024;

/** Has the system cache a file. One pass costs less than a few thousand lookups that each wait for the disk. */
export async function warmUp(path: string, signal: AbortSignal): Promise<void> {
  const file = await open(path);
  try {
    const sizeBytes = Math.min((await file.stat()).size, MOST_BYTES);
    const buffer = Buffer.allocUnsafeSlow(Math.min(sizeBytes, STEP_BYTES));
    for (let done = 0; done < sizeBytes && !signal.aborted; done += STEP_BYTES) await file.read(buffer);
  } finally {
    await file.close();
  }
}

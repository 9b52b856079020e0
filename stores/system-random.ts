import { openSync, readSync } from 'node:fs';

let randomDevice: number | undefined;

/**
 * Asks the kernel each time. A process that is resumed twice from one memory image would repeat whatever a pool or a
 * generator of its own holds, OpenSSL's included, while the kernel is told of a restored machine and reseeds.
 */
export function randomBytes(count: number): Buffer {
  randomDevice ??= openSync('/dev/urandom', 'r');
  const bytes = Buffer.allocUnsafe(count);
  for (let done = 0; done < count; ) done += readSync(randomDevice, bytes, done, count - done, null);
  return bytes;
}

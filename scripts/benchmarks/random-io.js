/** random-io.js read|write FILE COUNT [SECONDS]: 4 KiB at a time, at the same seeded offsets on every run. */
import { createCipheriv, randomBytes } from 'node:crypto';
import { closeSync, fstatSync, fsyncSync, openSync, readSync, writeSync } from 'node:fs';

const [action, path, count, limitS = 'Infinity'] = process.argv.slice(2);
const descriptor = openSync(path, action === 'write' ? 'r+' : 'r');
const block = Buffer.alloc(4096);
// One block written again and again would compress.
const noise = createCipheriv('aes-128-ctr', randomBytes(16), Buffer.alloc(16));
const blocks = Math.floor(fstatSync(descriptor).size / block.length);
const transfer = action === 'write' ? writeSync : readSync;
const endMs = Date.now() + 1000 * Number(limitS);
let state = 1;
for (let done = 0; done < Number(count) && Date.now() < endMs; done++) {
  state = (state * 48271) % 2147483647;
  const bytes = action === 'write' ? noise.update(block) : block;
  if (transfer(descriptor, bytes, 0, block.length, (state % blocks) * block.length) !== block.length) process.exit(1);
}
if (action === 'write') fsyncSync(descriptor);
closeSync(descriptor);

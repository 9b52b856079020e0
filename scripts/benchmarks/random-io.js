/** random-io.js read|write FILE COUNT [SECONDS]: 4 KiB at a time, at the same seeded offsets on every run. */
import { randomBytes } from 'node:crypto';
import { closeSync, fstatSync, fsyncSync, openSync, readSync, writeSync } from 'node:fs';

const [action, path, count, limitS = 'Infinity'] = process.argv.slice(2);
const descriptor = openSync(path, action === 'write' ? 'r+' : 'r');
const block = randomBytes(4096);
const blocks = Math.floor(fstatSync(descriptor).size / block.length);
const transfer = action === 'write' ? writeSync : readSync;
const endMs = Date.now() + 1000 * Number(limitS);
let state = 1;
for (let done = 0; done < Number(count) && Date.now() < endMs; done++) {
  state = (state * 48271) % 2147483647;
  if (transfer(descriptor, block, 0, block.length, (state % blocks) * block.length) !== block.length) process.exit(1);
}
if (action === 'write') fsyncSync(descriptor);
closeSync(descriptor);

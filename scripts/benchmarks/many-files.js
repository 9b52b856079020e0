/**
 * many-files.js grow ROOT FROM TO: adds files of 1 KiB, a thousand to a folder.
 * many-files.js time ROOT COUNT: prints the microseconds that each operation takes on files picked at random.
 */
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, statSync, unlinkSync, writeFileSync } from 'node:fs';

const [action, root, ...numbers] = process.argv.slice(2);
const [first, second] = numbers.map(Number);
const SAMPLES = 3000;
const noise = randomBytes(1024);
/** No two are the same, or they would be stored once. */
const contentOf = (path) => Buffer.concat([Buffer.from(path.slice(root.length)), noise], noise.length);
const pathOf = (number) => `${root}/folder${Math.floor(number / 1000)}/file${number}`;

if (action === 'grow') {
  for (let number = first; number < second; number++) {
    if (number % 1000 === 0) mkdirSync(`${root}/folder${number / 1000}`);
    writeFileSync(pathOf(number), contentOf(pathOf(number)));
  }
} else {
  // A step that shares no factor with the count visits no file twice.
  const picked = (round) =>
    Array.from({ length: SAMPLES }, (_, index) => pathOf(((round * SAMPLES + index) * 7919) % first));
  const each = (paths, operation) => {
    const startMs = performance.now();
    for (const path of paths) operation(path);
    return (1000 * (performance.now() - startMs)) / paths.length;
  };
  const fresh = picked(2).map((path) => `${path}.new`);
  const times = {
    stat: each(picked(0), (path) => statSync(path)),
    read: each(picked(1), (path) => readFileSync(path)),
    create: each(fresh, (path) => writeFileSync(path, contentOf(path))),
    unlink: each(fresh, (path) => unlinkSync(path)),
  };
  console.log(JSON.stringify(times));
}

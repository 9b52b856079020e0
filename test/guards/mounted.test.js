import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { eventually } from '../support/run-cli.js';
import { unitPaths } from '../support/stored-units.js';

test('each guard has its option and its cost in status, and file times say nothing', {
  timeout: 120_000,
}, async (t) => {
  const options =
    '--decoys 1 --mix-stripes 2 --cover-per-hour 36000 --batch-stripes 4 --batch-wait 1s --delete-delay 1m';
  const volume = await mountVolume(t, { init: ['--unit-size', '16K'], mount: options.split(' ') });
  const bytes = randomBytes(500_000);
  await writeFile(volume.path('file'), bytes);
  await volume.unmount();
  const units = unitPaths(...volume.stores).map((path) => statSync(path));
  assert.equal(new Set(units.map(({ size, mtimeMs, atimeMs }) => `${size} ${mtimeMs} ${atimeMs}`)).size, 1);

  await volume.mount(...options.split(' '));
  assert.deepEqual(await readFile(volume.path('file')), bytes);
  let guards;
  await eventually('cover traffic has begun', async () => {
    ({ guards } = await volume.json('status'));
    return guards.coverBytes > 0;
  });
  const { decoyBytes, mixBytes, coverBytes: _, ...settings } = guards;
  assert.deepEqual(settings, {
    batchStripes: 4,
    batchWaitMs: 1000,
    deleteDelayMs: 60_000,
    decoys: 1,
    mixStripes: 2,
    coverPerHour: 36_000,
  });
  assert.ok(decoyBytes > 0 && mixBytes >= 2 * bytes.length);
  assert.match(
    (await volume.ok('status')).stdout,
    /Guards +custom, decoys cost \d.*, mixed reads cost \d.*, cover traffic cost \d/,
  );
});

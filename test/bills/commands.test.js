import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { plan } from '../../dist/src/plan/plan.js';
import { makeVolume, prepareVolume, QUICK_KDF } from '../support/cli-volume.js';
import { startMemoryBucket } from '../support/memory-bucket.js';
import { eventually, expectRefusal, expectStatus, runCli } from '../support/run-cli.js';

const GIB = 2 ** 30;

test('buckets start with a budget that is printed, and a pool of them is advised a larger unit', async (t) => {
  const bucket = await startMemoryBucket();
  t.after(() => bucket.close());
  const address = (name) => `s3://units/${name}?endpoint=http://127.0.0.1:${bucket.port}`;
  const volume = prepareVolume(t, { stores: 0, env: { AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'secret' } });
  const { stderr } = await volume.ok('init', ...QUICK_KDF, address('a'));
  assert.match(stderr, /1 GiB a day.*scarfs store set 's3:\/\/units\/a' --budget/);
  assert.match(stderr, /--unit-size 1M/);
  assert.match((await volume.ok('store', 'add', address('b'))).stderr, /units\/b is 1 GiB a day/);
  assert.equal((await volume.json('store', 'add', address('c'), '--budget', 'none')).budgetBytesPerDay, null);
});

test('partial scrubs say what they left out, and a mount runs both as its home says', async (t) => {
  const volume = await makeVolume(t, { stores: 2, init: ['--unit-size', '4K'] });
  writeFileSync(join(volume.root, 'in'), randomBytes(100_000));
  await volume.ok('import', 'in', '/file');
  expectRefusal(await volume.run('scrub', '--sample', '5'), 2, /such as 5%/);
  await volume.ok('config', 'set', 'scrub-sample', '10%');
  await volume.ok('config', 'set', 'scrub-quick-every', '1s');
  const { stderr } = await volume.mount('--scrub-every', '1s');
  assert.match(stderr, /10% of the pool is scrubbed every 1 second.\n.*quick scrub is made every 1 second/);
  const hasLogged = (pattern) => pattern.test(readFileSync(join(volume.home, 'daemon.log'), 'utf8'));
  await eventually('a sample is read', () =>
    hasLogged(/Sampled scrub: no damage found.*Not checked: \d+ of \d+ units/),
  );
  await eventually('the roll is called', () => hasLogged(/Quick scrub: no damage found.*Not checked: the contents/));

  const { stdout } = await volume.ok('scrub', '--quick');
  assert.match(stdout, /^No unit was found missing.\n.*\nNot checked: the contents/);
  await volume.ok('export', '--no-rekey', '/file', 'out');
  assert.deepEqual(readFileSync(join(volume.root, 'out')), readFileSync(join(volume.root, 'in')));
  const { pendingMoves, lastScrubMs, stores } = await volume.json('status');
  assert.deepEqual([pendingMoves, lastScrubMs, stores[0].budgetBytesPerDay], [0, null, null]);
  await volume.unmount();
});

test('a plan counts units, and prices them', async () => {
  const prices = { priceStorage: 0.023, priceDownload: 0.09, priceGet: 0.0004, pricePut: 0.005 };
  const stripe = 3 * (2 ** 18 - 16);
  const use = { size: 4096 * stripe, change: 100 * stripe, read: 10 * stripe, scrub: 0.5 };
  const { storage, causes, total } = plan({ ...use, ...prices }).costs;
  assert.deepEqual(
    Object.values(causes).map(({ gets, puts }) => [gets, puts]),
    [
      [0, 500],
      [30, 0],
      [30, 50],
      [10_240, 0],
      [5 * 30 * 96, 0],
    ],
  );
  assert.deepEqual(
    [storage.sizeBytes, total.downloadBytes, total.uploadBytes],
    [5 * GIB, 10_300 * 2 ** 18, 550 * 2 ** 18],
  );
  const money = 5 * 0.023 + (10_300 / 4096) * 0.09 + 24.7 * 0.0004 + 0.55 * 0.005;
  assert.ok(Math.abs(total.money - money) < 1e-9);
  assert.equal(plan(use).costs.total.money, undefined);

  const restore = (more) => Math.round(plan({ size: 0, read: 1e12, ...prices, ...more }).costs.total.money);
  assert.deepEqual([restore({ rekey: 'off' }), restore({ budget: 'none' }), restore({})], [85, 202, 91]);

  const line = 'plan -k 2 -n 3 --size 1T --read 1T --price-storage $0.01';
  const { stdout } = expectStatus(await runCli(line.split(' ')));
  assert.match(stdout, /storage +1\.5 TiB +15\.36\n[\s\S]*total .* 15\.36\nThe budget leaves 994 GiB/);
});

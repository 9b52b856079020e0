/** What a real S3 server does at a bad moment. The proxies run in this process, so it must never block on the drive. */
import assert from 'node:assert/strict';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { makeVolume, mountVolume } from '../support/cli-volume.js';
import { s3Error, startFaultProxy } from '../support/fault-proxy.js';
import { bytesFor } from '../support/many-files.js';
import { expectStatus } from '../support/run-cli.js';
import { startSwift } from '../support/swift.js';

const INIT = ['-k', '2', '-n', '3', '--unit-size', '16K'];
const STRIPE_BYTES = 32_000;

let swift;
before(async () => {
  swift = await startSwift();
});
after(() => swift.stop());

const passTo = (response) => (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.rawHeaders));

async function bucketBehindProxy(t, name) {
  await swift.makeBucket(name);
  const proxy = await startFaultProxy(swift.port);
  t.after(() => proxy.close());
  const names = async () => (await swift.client.listObjectsV2(name, '', true).toArray()).map((object) => object.name);
  return { proxy, names, address: swift.address(name, proxy.port) };
}

test('a repair that meets four seconds of 503 says "Safe" only if it mended everything', async (t) => {
  const bucket = await bucketBehindProxy(t, 'busy');
  const stores = (root) => [join(root, 'a'), join(root, 'b'), bucket.address];
  const volume = await mountVolume(t, { stores, env: swift.env, init: INIT });
  await writeFile(volume.path('file'), bytesFor('file', 40 * STRIPE_BYTES));
  await volume.unmount();
  const located = (await volume.ok('locate', 'file', '--json')).stdout;
  const missing = (await bucket.names()).filter((name) => located.includes(name.slice(-60))).slice(0, 30);
  assert.equal(missing.length, 30);
  await swift.client.removeObjects('busy', missing);

  let healsAtMs = null;
  const beBusy = (request, response, forward) => {
    if (missing.some((name) => request.url.endsWith(name))) healsAtMs ??= Date.now() + 4000;
    if (healsAtMs !== null && Date.now() < healsAtMs) s3Error(503, 'SlowDown')(request, response);
    else forward(passTo(response));
  };
  bucket.proxy.inject(beBusy, Number.POSITIVE_INFINITY);
  const first = await volume.run('scrub', '--repair');
  assert.notEqual(healsAtMs, null);
  bucket.proxy.heal();
  if (first.status !== 0) {
    expectStatus(first, 3);
    await volume.ok('scrub', '--repair');
  }
  await volume.ok('scrub');
  volume.unplug(0);
  await volume.mount('--read-only');
  assert.ok((await readFile(volume.path('file'))).equals(bytesFor('file', 40 * STRIPE_BYTES)));
});

/** Puts take turns, so that the quota is exact. */
function imposeQuota({ proxy, names }, objects) {
  let turn = Promise.resolve();
  const put = async (request, response, forward) => {
    const ended = new Promise((resolve) => response.once('close', resolve));
    if ((await names()).length >= objects) s3Error(403, 'QuotaExceeded')(request, response);
    else forward(passTo(response));
    if (!response.closed) await ended;
  };
  proxy.inject((...call) => (turn = turn.then(() => put(...call))), Number.POSITIVE_INFINITY, 'PUT');
}

test('buckets that reach a quota they do not announce are freed by deleting', async (t) => {
  const buckets = [];
  for (const name of ['one', 'two', 'three']) buckets.push(await bucketBehindProxy(t, name));
  const stores = () => buckets.map(({ address }) => address);
  const volume = await mountVolume(t, { stores, env: swift.env, init: INIT });
  for (const bucket of buckets) imposeQuota(bucket, 40);
  await writeFile(volume.path('kept'), bytesFor('kept', 1000));
  await volume.ok('sync');
  await writeFile(volume.path('too much'), bytesFor('too much', 40 * STRIPE_BYTES));
  assert.match(expectStatus(await volume.run('sync'), 1).stderr, /pool is full/);

  await rm(volume.path('too much'));
  await volume.ok('sync');
  await writeFile(volume.path('later'), bytesFor('later', 5 * STRIPE_BYTES));
  await volume.unmount();
  const second = volume.elsewhere('second');
  await second.ok('recover', ...volume.stores.slice(1));
  await second.mount('--read-only');
  assert.ok((await readFile(second.path('kept'))).equals(bytesFor('kept', 1000)));
  assert.ok((await readFile(second.path('later'))).equals(bytesFor('later', 5 * STRIPE_BYTES)));
});

test('a bucket that gives its label and denies the rest is no reason to doubt the passphrase', async (t) => {
  const { proxy, address } = await bucketBehindProxy(t, 'denying');
  const volume = await makeVolume(t, { stores: () => [address], env: swift.env, init: ['--unit-size', '16K'] });
  const deny = (request, response, forward) =>
    request.url.endsWith('/label') ? forward(passTo(response)) : s3Error(403, 'AccessDenied')(request, response);
  proxy.inject(deny, Number.POSITIVE_INFINITY, 'GET');
  assert.match(expectStatus(await volume.elsewhere('second').run('recover', address), 1).stderr, /can be read/);
  const { health, lost } = await volume.json('status');
  assert.deepEqual([health, lost], ['unreadable', []]);
});

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import https from 'node:https';
import { buffer } from 'node:stream/consumers';
import { after, describe, it } from 'node:test';
import { inspect } from 'node:util';
import { openStore } from '../../dist/stores/open.js';
import { objectName } from '../../dist/stores/store.js';
import { answer, s3Error, startFaultProxy } from '../support/fault-proxy.js';
import { storeConformance } from '../support/store-conformance.js';
import { startSwift } from '../support/swift.js';

const swift = await startSwift();
after(() => swift.stop());
await swift.makeBucket('units');

const { credentials } = swift;
const newPrefix = () => `units/${randomBytes(4).toString('hex')}`;
const token = randomBytes(32);
const unit = randomBytes(256 * 1024);
const get = (store, wanted = token) => store.get(wanted, Buffer.alloc(unit.length));

async function open(t, address, keys = credentials) {
  const store = await openStore({ address, credentials: keys });
  t.after(() => store.close());
  return store;
}

async function behindProxy(t, options = '') {
  const proxy = await startFaultProxy(swift.port);
  t.after(() => proxy.close());
  return { proxy, store: await open(t, swift.address(newPrefix(), proxy.port) + options) };
}

async function assertFails(promise, fault, message) {
  await assert.rejects(promise, (error) => {
    assert.deepEqual([error.name, error.fault], ['StoreError', fault], error.message);
    assert.match(error.message, message);
    for (const secret of Object.values(credentials)) assert.ok(!inspect(error).includes(secret));
    return true;
  });
}

async function listed(store) {
  const names = [];
  for await (const page of store.listing.names()) names.push(...page);
  return names;
}

// Swift takes several milliseconds for each key, so the batching of a long delete is tested through the proxy.
storeConformance('a bucket', () => openStore({ address: swift.address(`${newPrefix()}/ö (a+b)&'c'`), credentials }), {
  absentTokens: 100,
});

describe('a bucket', () => {
  it('keeps a unit under its object name, apart from the stores below it', async (t) => {
    await swift.makeBucket('whole');
    const [outer, inner] = [await open(t, swift.address('whole')), await open(t, swift.address('whole/inner/'))];
    await inner.put(token, unit);
    assert.deepEqual(await buffer(await swift.client.getObject('whole', `inner/${objectName(token)}`)), unit);
    assert.deepEqual(await listed(outer), []);
  });

  it('warns of versioning, and of not being told', async (t) => {
    await swift.makeBucket('versioned');
    await swift.client.setBucketVersioning('versioned', { Status: 'Enabled' });
    assert.match((await (await open(t, swift.address('versioned'))).warnings()).join(), /keeps old versions:/);
    const { proxy, store } = await behindProxy(t);
    assert.deepEqual(await store.warnings(), []);
    proxy.inject(s3Error(403, 'AccessDenied'));
    assert.match((await store.warnings()).join(), /does not say/);
  });

  it('runs 64 requests at once and no more, on connections that it keeps', async (t) => {
    const { proxy, store } = await behindProxy(t);
    const held = [];
    const release = s3Error(404, 'NoSuchKey');
    proxy.inject((...exchange) => held.push(exchange) === 64 && held.map((each) => release(...each)), 64);
    proxy.inject(release, 136);
    await Promise.all(Array.from({ length: 200 }, () => get(store)));
    assert.deepEqual([proxy.counts.mostAtOnce, proxy.counts.connections], [64, 64]);
  });

  it('deletes a thousand keys to a request, and heeds errors inside a 200', async (t) => {
    const { proxy, store } = await behindProxy(t);
    const sizes = [];
    proxy.inject(async (request, response) => {
      sizes.push((await buffer(request)).toString().split('<Key>').length - 1);
      response.end('<DeleteResult/>');
    }, 3);
    await store.delete(Array.from({ length: 2500 }, () => randomBytes(32)));
    assert.deepEqual(sizes, [1000, 1000, 500]);

    const failing = (code) => answer(200, `<DeleteResult><Error><Code>${code}</Code></Error></DeleteResult>`);
    await store.put(token, unit);
    proxy.inject(failing('AccessDenied'));
    await assertFails(store.delete([token]), 'read-only', /delete/);
    proxy.inject(failing('InternalError'));
    await store.delete([token]);
    assert.equal(await get(store), 'absent');
  });

  it('lists by continuation token, and not for ever', async (t) => {
    const { proxy, store } = await behindProxy(t);
    const asked = [];
    const names = ['1'.repeat(64), '0'.repeat(64)];
    proxy.inject((request, response) => {
      const query = new URL(request.url, 'http://127.0.0.1').searchParams;
      const key = query.get('prefix') + names[asked.push(query.get('continuation-token')) - 1];
      const more = `<IsTruncated>${asked.length < 2}</IsTruncated><NextContinuationToken>0+/&amp;=</NextContinuationToken>`;
      response.end(`<ListBucketResult>${more}<Contents><Key>${key}</Key></Contents></ListBucketResult>`);
    }, 2);
    assert.deepEqual(await listed(store), names);
    assert.deepEqual(asked, [null, '0+/&=']);
    const loop = '<IsTruncated>true</IsTruncated><NextContinuationToken>a</NextContinuationToken>';
    proxy.inject(answer(200, `<ListBucketResult>${loop}</ListBucketResult>`), Infinity);
    await assertFails(listed(store), 'unavailable', /does not end/);
  });
});

describe('a bucket behind a bad network', { concurrency: true }, () => {
  for (const fault of ['503', 'reset', 'lostReply', 'stall', 'shortBody', 'stalledBody']) {
    it(`rides out a ${fault}`, async (t) => {
      const { proxy, store } = await behindProxy(t, '&timeout=1.5');
      if (!fault.endsWith('Body')) proxy.inject(fault, 1, 'PUT');
      proxy.inject(fault, 1, 'GET');
      await store.put(token, unit);
      const into = Buffer.alloc(unit.length);
      assert.equal(await store.get(token, into), 'found');
      assert.ok(into.equals(unit));
      assert.ok(proxy.counts.GET >= 2);
    });
  }

  it('gives up on a lasting fault, and works again when it has passed', async (t) => {
    const { proxy, store } = await behindProxy(t);
    proxy.inject('503', Infinity);
    await assertFails(get(store), 'unavailable', /503 SlowDown/);
    assert.ok(proxy.counts.GET <= 6);
    proxy.heal();
    assert.equal(await get(store), 'absent');
  });

  it('gives up on a server that never answers', async (t) => {
    const { proxy, store } = await behindProxy(t, '&timeout=0.2');
    proxy.inject('stall', Infinity);
    await assertFails(store.put(token, unit), 'unavailable', /in time/);
  });

  it('stops reading a body that does not end', async (t) => {
    const { proxy, store } = await behindProxy(t);
    const flood = (status) => (_request, response) => {
      response.writeHead(status).on('drain', () => response.write(unit));
      response.write(unit);
    };
    proxy.inject(flood(200), 3);
    assert.equal(await get(store), 'damaged');
    assert.equal((await store.readLabel()).length, 256);
    await assertFails(listed(store), 'refused', /endpoint/);
    proxy.inject(flood(404));
    await assertFails(get(store), 'refused', /endpoint/);
  });
});

describe("a bucket's errors name what is wrong", () => {
  it('the bucket', async (t) => {
    const store = await open(t, swift.address('nowhere'));
    for (const call of [() => store.readLabel(), () => get(store), () => store.put(token, unit)]) {
      await assertFails(call(), 'refused', /no such bucket/);
    }
    await assertFails(store.delete([token]), 'refused', /no such bucket/);
  });

  it('the key', async (t) => {
    const address = swift.address('units');
    await assertFails(get(await open(t, address, { ...credentials, secretAccessKey: 'x' })), 'refused', /secret key/);
    await assertFails(openStore({ address }), 'refused', /no key/);
    await assertFails(open(t, address, { ...credentials, accessKeyId: 'a\nb' }), 'refused', /odd character/);
  });

  it('the region', async (t) => {
    await assertFails(get(await open(t, `${swift.address('units')}&region=eu-west-9`)), 'refused', /region=us-east-1/);
  });

  it('the clock', async (t) => {
    const store = await open(t, swift.address('units'));
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() + 3_600_000 });
    await assertFails(get(store), 'refused', /clock/);
  });

  it('the certificate', async (t) => {
    const options = 'req -x509 -newkey ed25519 -nodes -subj /CN=scarfs-test -keyout - -out -'.split(' ');
    const pem = execFileSync('openssl', options, { stdio: 'pipe' });
    const server = https.createServer({ key: pem, cert: pem }).listen(0, '127.0.0.1');
    t.after(() => server.close());
    await once(server, 'listening');
    const secure = (port) => open(t, `s3://units?endpoint=127.0.0.1:${port}`);
    await assertFails(get(await secure(server.address().port)), 'refused', /certificate/);
    await assertFails(get(await secure((await behindProxy(t)).proxy.port)), 'refused', /does not speak TLS/);
  });

  it('a right, a quota, or a server that is not S3', async (t) => {
    const { proxy, store } = await behindProxy(t);
    const put = () => store.put(token, unit);
    const echo = `<Message>${credentials.accessKeyId}</Message>`;
    for (const [reply, call, fault, message] of [
      [s3Error(403, 'AccessDenied', echo), () => get(store), 'refused', /ListBucket/],
      [s3Error(403, 'AccessDenied'), put, 'read-only', /PutObject/],
      [s3Error(507, 'Whatever'), put, 'full', /full/],
      [s3Error(400, 'ExpiredToken'), put, 'refused', /session token/],
      [answer(301, '', { 'x-amz-bucket-region': 'eu-north-1' }), put, 'refused', /region=eu-north-1/],
      [answer(404, '<html>Not found</html>'), () => get(store), 'refused', /endpoint/],
      [answer(200, '<html>Welcome</html>'), put, 'refused', /endpoint/],
      [answer(200, '<html>Welcome</html>'), () => store.delete([token]), 'refused', /endpoint/],
    ]) {
      proxy.inject(reply);
      await assertFails(call(), fault, message);
    }
  });

  it('a server that is down, until it is back', async (t) => {
    const store = await open(t, swift.address(newPrefix()));
    await store.put(token, unit);
    await swift.kill();
    await assertFails(get(store), 'unavailable', /cannot be reached/);
    await swift.restart();
    assert.equal(await get(store), 'found');
  });
});

/** What services and proxies answer. */
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { after, describe, it } from 'node:test';
import tls from 'node:tls';
import { openStore } from '../../dist/stores/open.js';
import { parseBucketAddress } from '../../dist/stores/s3/bucket-address.js';
import { explainReply } from '../../dist/stores/s3/faults.js';
import { proxyFor } from '../../dist/stores/s3/proxy.js';
import { prepareVolume, QUICK_KDF } from '../support/cli-volume.js';
import { answer, s3Error, startFaultProxy } from '../support/fault-proxy.js';
import { startMemoryBucket } from '../support/memory-bucket.js';
import { eventually, expectRefusal } from '../support/run-cli.js';

const bucket = await startMemoryBucket();
after(() => bucket.close());

const credentials = { accessKeyId: 'id', secretAccessKey: 'secret' };
const env = { AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'secret' };
const addressOf = (path, port) => `s3://${path}?endpoint=http://127.0.0.1:${port}`;
const INIT = [...QUICK_KDF, '--unit-size', '4K'];
const unit = randomBytes(4096);
const newToken = () => randomBytes(32);
const get = (store, token) => store.get(token, Buffer.alloc(unit.length));

async function behindProxy(t) {
  const proxy = await startFaultProxy(bucket.port);
  const prefix = randomBytes(4).toString('hex');
  const address = addressOf(`units/${prefix}`, proxy.port);
  const store = await openStore({ address, credentials });
  t.after(() => Promise.all([store.close(), proxy.close()]));
  return { proxy, store, address, objects: () => [...bucket.objects.keys()].filter((path) => path.includes(prefix)) };
}

async function listening(t, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  return server.address().port;
}

function relay(socket, port) {
  pipeline(socket, net.connect(port, '127.0.0.1'), socket, () => {});
}

describe("a service's answer", () => {
  function explain(action, status, code, message = '', headers = {}) {
    const body = Buffer.from(`<Error><Code>${code}</Code><Message>${message}</Message></Error>`);
    return explainReply({ status, headers, body }, action, parseBucketAddress('s3://abc'));
  }

  it('is called by its own name, whatever its code', () => {
    const downloads = 'Cannot download file, download bandwidth or transaction (Class B) cap exceeded.';
    for (const [reply, fault, what] of [
      [['write', 403, 'AccessDenied', 'Forbidden: Bucket size quota is reached, maximum total'], 'full', /quota/],
      [['write', 403, 'AccessDenied', 'Forbidden: Object quota is reached, maximum objects'], 'full', /quota/],
      [['write', 403, 'AccessDenied', 'Cannot upload files, storage cap exceeded.'], 'full', /quota/],
      [['write', 400, 'XMinioAdminBucketQuotaExceeded'], 'full', /quota/],
      [['write', 403, 'QuotaExceeded'], 'full', /quota/],
      [['write', 403, 'AccessDenied', 'Forbidden: Operation is not allowed for this key.'], 'read-only', /PutObject/],
      [['read', 403, 'AccessDenied', downloads], 'unavailable', /cap on downloads/],
      [['list', 403, 'AccessDenied', 'Transaction cap exceeded.'], 'unavailable', /cap on downloads or requests/],
      [['read', 403, 'AllAccessDisabled'], 'refused', /suspended/],
      [['write', 429, 'TooManyRequests', 'Request quota exceeded'], 'unavailable', /429/],
    ]) {
      assert.equal(explain(...reply)[0], fault, reply.join());
      assert.match(explain(...reply)[1], what);
    }
  });

  it("names a pause in seconds, or as a date by the server's clock", () => {
    const date = 'Tue, 01 Jan 2030 00:00:00 GMT';
    for (const [status, code, headers, pauseMs] of [
      [503, 'SlowDown', {}, 0],
      [429, '', { 'retry-after': '7' }, 7000],
      [500, 'InternalError', { 'retry-after': 'Tue, 01 Jan 2030 00:00:09 GMT', date }, 9000],
      [503, 'SlowDownWrite', { 'retry-after': 'soon' }, 0],
      [500, 'InternalError', {}, undefined],
      [403, 'AccessDenied', { 'retry-after': '7' }, undefined],
    ]) {
      assert.equal(explain('write', status, code, '', headers)[2], pauseMs, `${status} ${code}`);
    }
  });

  it('that names a long pause is not asked again before its end', async (t) => {
    const { proxy, store } = await behindProxy(t);
    proxy.inject(answer(429, '', { 'retry-after': '900' }));
    await assert.rejects(store.put(newToken(), unit), { fault: 'unavailable', message: /pause of 900 s/ });
    await assert.rejects(store.readLabel(), /pause of 900 s/);
    assert.deepEqual([proxy.counts.PUT, proxy.counts.GET], [1, 0]);
  });

  it('with a web page in place of a unit is an outage, and no damage', async (t) => {
    const [{ proxy, store }, token] = [await behindProxy(t), newToken()];
    await store.put(token, unit);
    proxy.inject((_request, response) => response.end('<html>Back in a minute</html>'), 1, 'GET');
    assert.equal(await get(store, token), 'found');
  });

  it('that a unit is archived costs that unit, and one that the label is says to restore', async (t) => {
    const [{ proxy, store }, token] = [await behindProxy(t), newToken()];
    await store.put(token, unit);
    proxy.inject(s3Error(403, 'InvalidObjectState'), 2);
    assert.equal(await get(store, token), 'damaged');
    await assert.rejects(store.readLabel(), { fault: 'refused', message: /archived.*Restore/ });
    assert.equal(await get(store, token), 'found');
  });

  for (const [status, code] of [
    [501, 'NotImplemented'],
    [405, 'MethodNotAllowed'],
    [400, 'InvalidArgument'],
  ]) {
    it(`of ${code} to a multi-delete has units deleted singly from then on`, async (t) => {
      const [{ proxy, store, objects }, tokens] = [await behindProxy(t), [newToken(), newToken(), newToken()]];
      for (const token of tokens) await store.put(token, unit);
      proxy.inject(s3Error(status, code), Infinity, 'POST');
      proxy.inject('503', 1, 'DELETE');
      await store.delete([tokens[0], newToken()]);
      await store.delete([tokens[1]]);
      assert.deepEqual([proxy.counts.POST, proxy.counts.DELETE, objects().length], [1, 4, 1]);
    });
  }
});

it('a put that timed out is cut off with a reset, so that the system stops sending it', async (t) => {
  const senders = new Map();
  const server = net.createServer({ pauseOnConnect: true }, (socket) => senders.set(socket, socket.remotePort));
  const port = await listening(t, server);
  t.after(() => [...senders.keys()].map((socket) => socket.destroy()));
  const store = await openStore({ address: `${addressOf('units', port)}&timeout=0.2`, credentials });
  const put = assert.rejects(store.put(newToken(), Buffer.alloc(1024 * 1024)));
  await eventually('it is tried again', () => senders.size > 1);
  await store.close();
  await put;
  // After a plain close, the system's table would still have the sender, with bytes to send.
  const hex = (number = 0) => number.toString(16).toUpperCase().padStart(4, '0');
  const [first] = senders.values();
  assert.ok(!readFileSync('/proc/net/tcp', 'utf8').includes(`:${hex(first)} 0100007F:${hex(port)}`));
});

describe('a key', () => {
  it('that may not delete leaves nothing behind, and a label that was left is explained', async (t) => {
    const { proxy, address, store, objects } = await behindProxy(t);
    const volume = prepareVolume(t, { stores: () => [address], env });
    for (const method of ['POST', 'DELETE']) proxy.inject(s3Error(403, 'AccessDenied'), Infinity, method);
    expectRefusal(await volume.run('init', ...INIT, address), 1, /does not let this key delete/);
    assert.deepEqual(objects(), []);
    proxy.heal();
    await store.writeLabel(readFileSync(new URL('../fixtures/format-1/store1/label', import.meta.url)));
    expectRefusal(await volume.run('init', ...INIT, address), 1, /delete the object `label`/);
  });

  it("is renewed from the profile in the store's address, with a warning if it will expire", async (t) => {
    const { proxy, address } = await behindProxy(t);
    const volume = prepareVolume(t, { stores: 0, env });
    volume.env.AWS_SHARED_CREDENTIALS_FILE = join(volume.root, 'keys');
    const saveProfile = (token) =>
      writeFileSync(
        volume.env.AWS_SHARED_CREDENTIALS_FILE,
        `[mine]\naws_access_key_id=mine\naws_secret_access_key=mine\naws_session_token=${token}`,
      );
    saveProfile('first');
    assert.match((await volume.ok('init', ...INIT, `${address}&profile=mine`)).stderr, /session token, which expires/);
    saveProfile('second');
    let token;
    proxy.inject((request, response, forward) => {
      token = request.headers['x-amz-security-token'];
      forward((reply) => reply.pipe(response.writeHead(reply.statusCode, reply.rawHeaders)));
    }, Infinity);
    const { stderr } = await volume.ok('store', 'set', address.split('?')[0], '--credentials');
    assert.match(stderr, /session token, which expires/);
    assert.equal(token, 'second');
  });
});

describe('HTTPS_PROXY', () => {
  it('is used unless NO_PROXY names the host', () => {
    const isUsed = (host, NO_PROXY) => proxyFor(host, 443, { HTTPS_PROXY: 'proxy.invalid:3128', NO_PROXY }) !== null;
    for (const list of ['*', 'example.com', '.example.com', 'a, *.EXAMPLE.com', 's3.example.com:443']) {
      assert.ok(!isUsed('s3.example.com', list), list);
    }
    for (const list of ['', 'ample.com', 'example.com:9000', 'x.s3.example.com', '192.0.2.0/24']) {
      assert.ok(isUsed('s3.example.com', list), list);
    }
    for (const [host, list, expected] of [
      ['192.0.2.7', '192.0.2.0/24', false],
      ['192.0.2.7', '2.7,192.0.3.0/24,192.0.2.0/99', true],
      ['2001:db8::1', '[2001:db8::1]:443', false],
      ['2001:db8::1', '2001:db8::/32', false],
      ['127.0.0.1', '', false],
    ]) {
      assert.equal(isUsed(host, list), expected, `${host} ${list}`);
    }
    assert.throws(
      () => proxyFor('example.com', 443, { https_proxy: 'socks5://me:hush@proxy.invalid' }),
      ({ message }) => /https_proxy.*SOCKS/.test(message) && !message.includes('hush'),
    );
  });

  it('and a relative NODE_EXTRA_CA_CERTS serve a command and the daemon', async (t) => {
    const volume = prepareVolume(t, { stores: 0, env: { ...env, NODE_EXTRA_CA_CERTS: 'ca.pem' } });
    const options = 'req -x509 -newkey ed25519 -nodes -subj /CN=s3.invalid -keyout - -out -'.split(' ');
    const pem = execFileSync('openssl', options, { stdio: 'pipe' });
    writeFileSync(join(volume.root, 'ca.pem'), pem);
    const securePort = await listening(
      t,
      tls.createServer({ key: pem, cert: pem }, (socket) => relay(socket, bucket.port)),
    );
    const targets = new Set();
    const proxy = http.createServer().on('connect', ({ url, headers }, socket) => {
      targets.add(url);
      if (headers['proxy-authorization'] !== `Basic ${btoa('me:p@ss')}`) return socket.end('HTTP/1.1 407 No\r\n\r\n');
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      relay(socket, securePort);
    });
    const proxyPort = await listening(t, proxy);
    const init = ['init', ...INIT, 's3://units/tunnelled?endpoint=s3.invalid'];
    Object.assign(volume.env, { https_proxy: '', no_proxy: '', NO_PROXY: '', HTTPS_PROXY: `127.0.0.1:${proxyPort}` });
    expectRefusal(await volume.run(...init), 1, /proxy 127.0.0.1:\d+, which wants a user and password/);
    volume.env.HTTPS_PROXY = `http://me:p%40ss@127.0.0.1:${proxyPort}`;
    await volume.ok(...init);
    await volume.mount();
    await volume.unmount();
    assert.deepEqual([...targets], ['s3.invalid:443']);
  });
});

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { pipeline } from 'node:stream';
import { after, describe, it } from 'node:test';
import { refuseNesting } from '../../dist/src/cli/places/nesting.js';
import { formatCapability } from '../../dist/src/codec/capability.js';
import { absoluteAddress, displayAddress } from '../../dist/stores/address.js';
import { openStore } from '../../dist/stores/open.js';
import { rcloneError } from '../../dist/stores/rclone/faults.js';
import { objectName } from '../../dist/stores/store.js';
import { isRunning, makeVolume, prepareVolume } from '../support/cli-volume.js';
import { startFileServer } from '../support/rclone-servers.js';
import { expectStatus } from '../support/run-cli.js';
import { storeConformance } from '../support/store-conformance.js';

const TYPES = ['sftp', 'webdav'];
const root = fs.mkdtempSync(join(tmpdir(), 'scarfs-rclone-'));
const servers = { sftp: await startFileServer('sftp', root), webdav: await startFileServer('webdav', root) };
after(async () => {
  for (const type of TYPES) await servers[type].kill();
  fs.rmSync(root, { recursive: true });
});
const configure = (section) => fs.appendFileSync(process.env.RCLONE_CONFIG, section);
process.env.RCLONE_CONFIG = join(root, 'rclone.conf');
configure(`${TYPES.map((type) => servers[type].remote(type)).join('')}[here]\ntype = alias\nremote = ${root}\n`);

const newName = () => randomBytes(4).toString('hex');
const [token, unit] = [randomBytes(32), randomBytes(256 * 1024)];
const get = (store, wanted = token) => store.get(wanted, Buffer.alloc(unit.length));

async function open(t, address) {
  const store = await openStore({ address });
  t.after(() => store.close());
  return store;
}

function setVariables(t, variables) {
  const before = { ...process.env };
  Object.assign(process.env, variables);
  t.after(() => {
    for (const name of Object.keys(variables)) delete process.env[name];
    Object.assign(process.env, before);
  });
}

function childServing(name) {
  const children = fs.readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').trim().split(' ');
  return children.map(Number).filter((pid) => fs.readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(name));
}

for (const type of TYPES) {
  storeConformance(`${type} through rclone`, () => openStore({ address: `rclone:${type}:${newName()}/ö (a+b)&'c'` }), {
    absentTokens: 40,
  });
}

describe('a server behind rclone', { concurrency: true }, () => {
  for (const type of TYPES) {
    it(`by ${type} that is killed in mid-write fails the put, is not taken for empty, and is used again`, async (t) => {
      const server = servers[type];
      let leftBytes = Number.POSITIVE_INFINITY;
      async function* counting(chunks) {
        for await (const chunk of chunks) {
          leftBytes -= chunk.length;
          if (leftBytes < 0) await server.kill();
          yield chunk;
        }
      }
      const relay = net.createServer((near) =>
        pipeline(near, counting, net.connect(server.port, '127.0.0.1'), near, () => {}),
      );
      await once(relay.listen(0, '127.0.0.1'), 'listening');
      t.after(() => relay.close());
      configure(server.remote(`frail ${type}`, relay.address().port));
      const [store, other] = [await open(t, `rclone:frail ${type}:${newName()}`), randomBytes(32)];
      await store.put(other, unit);

      leftBytes = unit.length / 2;
      await assert.rejects(store.put(token, unit), { fault: 'unavailable' });
      assert.ok(leftBytes < 0);
      const calls = [get(store, other), store.delete([other])];
      await Promise.all(calls.map((call) => assert.rejects(call, { fault: 'unavailable' })));

      leftBytes = Number.POSITIVE_INFINITY;
      await server.restart();
      assert.notEqual(await get(store), 'found');
      await store.put(token, unit);
      assert.deepEqual([await get(store), await get(store, other)], ['found', 'found']);
    });
  }
});

describe('an rclone store', () => {
  it('has one child, which opens no port, really writes, is replaced if it dies, and ends with it', async (t) => {
    setVariables(t, { RCLONE_RC: 'true', RCLONE_RC_ADDR: '127.0.0.1:0', RCLONE_DRY_RUN: 'true', RCLONE_VERBOSE: '1' });
    const name = newName();
    const store = await open(t, `rclone:here:${name}`);
    await Promise.all([store.put(token, unit), store.readLabel(), get(store, randomBytes(32))]);
    assert.deepEqual(fs.readFileSync(join(root, name, objectName(token))), unit);
    const [first, ...more] = childServing(name);
    assert.deepEqual(more, []);
    const ports = ['tcp', 'udp'].map((kind) => fs.readFileSync(`/proc/net/${kind}`, 'utf8')).join();
    for (const descriptor of fs.readdirSync(`/proc/${first}/fd`)) {
      const inode = /^socket:\[(\d+)/.exec(fs.readlinkSync(`/proc/${first}/fd/${descriptor}`))?.[1];
      assert.ok(inode === undefined || !ports.includes(` ${inode} `));
    }

    process.kill(first, 'SIGSTOP');
    const tokens = Array.from({ length: 8 }, () => randomBytes(32));
    const puts = Promise.all(tokens.map((each) => store.put(each, unit)));
    setImmediate(() => process.kill(first, 'SIGKILL'));
    await puts;
    for (const each of tokens) assert.equal(await get(store, each), 'found');
    const [second] = childServing(name);
    await store.close();
    assert.deepEqual([second > 0, second === first, isRunning(second)], [true, false, false]);
  });

  it('keeps its label through a write that was cut short, lists only its own, and notices a lost folder', async (t) => {
    const [name, label] = [newName(), randomBytes(56)];
    const store = await open(t, `rclone:here:${name}`);
    fs.mkdirSync(join(root, name, objectName(token)), { recursive: true });
    fs.writeFileSync(join(root, name, objectName(token), 'f'.repeat(64)), '');
    fs.writeFileSync(join(root, name, 'label'), '');
    fs.writeFileSync(join(root, name, 'label.new'), label);
    assert.deepEqual([await store.readLabel(), await get(store)], [label, 'damaged']);
    for await (const names of store.listing.names()) assert.fail(`it lists ${names}`);
    fs.rmSync(join(root, name), { recursive: true });
    await store.put(token, unit);
    await assert.rejects(store.flush(), { fault: 'unavailable', message: /lost its label/ });
  });

  it('says what is wrong with the remote, the path or the program', async (t) => {
    const refused = async (address, message) =>
      assert.rejects((await open(t, address)).put(token, unit), { fault: 'refused', message });
    await refused('rclone:unknown:x', /not in this user's rclone configuration/);
    await refused('rclone:here:rclone.conf', /is a file/);
    assert.ok(!fs.existsSync(join(root, objectName(token))));
    configure(servers.sftp.remote('stranger').replace('tester', 'stranger'));
    await refused('rclone:stranger:x', /login/);
    setVariables(t, { PATH: root });
    await refused('rclone:here:x', /needs the program rclone.*apt install rclone/);
  });

  it("tells full from forbidden from busy, and repeats none of rclone's words", () => {
    for (const [action, reason, fault, retryAfterMs] of [
      ['write', '507 Insufficient Storage', 'full'],
      [
        'write',
        "googleapi: Error 403: The user's Drive storage quota has been exceeded., storageQuotaExceeded",
        'full',
      ],
      ['write', 'upload failed: path/insufficient_space/', 'full'],
      ['write', 'Update ReadFrom failed: sftp: "Failure" (SSH_FX_FAILURE)', 'full'],
      ['write', 'googleapi: Error 403: User rate limit exceeded., userRateLimitExceeded', 'unavailable', 0],
      ['write', 'Update Create failed: permission denied', 'read-only'],
      ['read', 'read metadata failed: 401 Unauthorized', 'refused'],
      ['write', 'Put "http://me:hush@host/quota/x": dial tcp: connection refused', 'unavailable'],
      ['write', 'open /srv/quota/label: input/output error', 'unavailable'],
    ]) {
      const error = rcloneError({ remote: 'r', path: 'quota' }, action, `${reason} hush`);
      assert.deepEqual(
        [error.fault, error.retryAfterMs, /hush/.test(error.message)],
        [fault, retryAfterMs, false],
        reason,
      );
    }
  });

  it('has an address that can name no more than a folder in a configured remote', async () => {
    assert.equal(absoluteAddress('RCLONE:my nas://srv/./pool/'), 'rclone:my nas:/srv/pool');
    await assert.rejects(refuseNesting(['rclone:nas:', 'rclone:nas:b']), /rclone:nas:b is inside/);
    await refuseNesting(['rclone:nas:a', 'rclone:nas:/a/b', 'rclone:nas:ab', 'rclone:other:a/b']);
    const remotes = [':local:/x', ':sftp,pass=hush:x', 'here,remote=hush:x', '--config=x:y', '/x', '//here/x', 'here'];
    const paths = ['..', 'a/../..', 'a/\uff0e\uff0e', 'a\\..\\b', '{id}', 'http://127.0.0.1/x', 'a\nb'];
    for (const rest of [...remotes, ...paths.map((path) => `here:${path}`)]) {
      await assert.rejects(openStore({ address: `rclone:${rest}` }), {
        fault: 'refused',
        message: /^The rclone address/,
      });
      assert.doesNotMatch(displayAddress(`rclone:${rest}`), /hush|\n/);
    }
  });
});

describe('rclone stores serve', () => {
  // From the folder in which the commands run.
  const env = { RCLONE_CONFIG: join('..', basename(root), 'rclone.conf') };

  it('a volume, a share and a put', async (t) => {
    const stores = () => ['rclone:sftp:volume'];
    const volume = await makeVolume(t, { stores, env, init: ['--unit-size', '16K'] });
    const [path, content] = [(name) => join(volume.root, name), randomBytes(40_000)];
    fs.writeFileSync(path('in'), content);
    await volume.ok('import', 'in', '/file');
    await volume.ok('fetch', (await volume.json('share', '/file')).capability, 'fetched');
    await volume.ok('put', 'name', 'in', '--store', 'rclone:sftp:box');
    await volume.ok('get', 'name', 'got', '--store', join(servers.sftp.folder, 'box'));
    assert.deepEqual([fs.readFileSync(path('fetched')), fs.readFileSync(path('got'))], [content, content]);
  });

  it('no capability that defines a remote of its own', async (t) => {
    const volume = prepareVolume(t, { stores: 0, env });
    const mark = join(volume.root, 'ran');
    const address = `rclone:webdav,bearer_token_command='touch ${mark}':x`;
    const result = await volume.run('fetch', formatCapability({ key: randomBytes(32), stores: [{ address }] }), 'out');
    assert.match(expectStatus(result, 1).stderr, /must be rclone:REMOTE:PATH/);
    assert.ok(!fs.existsSync(mark));
  });
});

import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, it } from 'node:test';
import fc from 'fast-check';
import { scarNameSalt, scarToken, tokenChain } from '../../dist/src/codec/keys.js';
import { stretch } from '../../dist/src/codec/passphrase.js';
import { decodeRecord, openHead, sealHead } from '../../dist/src/scar/head.js';
import { distinctHolders, stripeSites } from '../../dist/src/scar/placement.js';
import { openStore } from '../../dist/stores/open.js';
import { objectName } from '../../dist/stores/store.js';
import { createTable } from '../../dist/stores/table/create.js';
import { peerNetwork } from '../support/peer-network.js';
import { CHEAP_KDF, get, memoryStores, objectCount, PAYLOAD_BYTES, put, remove } from '../support/scar-stores.js';

const content = randomBytes(4 * PAYLOAD_BYTES + 17);
const small = Buffer.from('a small secret');
const nameKey = await stretch('correct horse', scarNameSalt(Buffer.from('taxes')), CHEAP_KDF);
const headTokens = (link) => Array.from({ length: 17 }, (_, seat) => scarToken(link, seat, Buffer.alloc(0)));
const headLinks = tokenChain(nameKey, 4);
const headNames = new Set(headLinks.flatMap(headTokens).map(objectName));
const bodyNames = (store) => [...store.objects.keys()].filter((name) => !headNames.has(name));
const assertGives = async (stores, expected, options) => assert.ok((await get(stores, options)).equals(expected));

describe('put and get', () => {
  it('carry any size, in chunks of any size', async () => {
    for (const sizeBytes of [0, 1, PAYLOAD_BYTES, 2 * PAYLOAD_BYTES, 2 * PAYLOAD_BYTES + 1, 13 * PAYLOAD_BYTES]) {
      const [stores, bytes] = [memoryStores(3), randomBytes(sizeBytes)];
      const chunks = [bytes.subarray(0, 7), Buffer.alloc(0), bytes.subarray(7, 600_000), bytes.subarray(600_000)];
      // So many decoys make a batch of three stripes.
      assert.equal((await put(stores, chunks, { decoys: 32 })).sizeBytes, sizeBytes);
      assert.equal(objectCount(stores), 3 + 35 * Math.max(1, Math.ceil(sizeBytes / 2 / PAYLOAD_BYTES)));
      await assertGives(stores, bytes);
      await remove(stores);
      assert.equal(objectCount(stores), 0);
    }
  });

  it('need any k stores, in any order, and say so when there are fewer', async () => {
    const stores = memoryStores(5);
    const { k, n } = await put(stores, content);
    assert.deepEqual([k, n], [3, 5]);
    for (let first = 0; first < 5; first++) {
      for (let second = 0; second < first; second++) {
        await assertGives(stores.filter((_, index) => index !== first && index !== second).reverse(), content);
      }
    }
    await assert.rejects(get(stores.slice(3)), { kind: 'unreadable', message: /needs 3 of the 5.*only 2/ });
    await assert.rejects(get([stores[0], stores[0], stores[1]]), { kind: 'unreadable' });
  });

  it('work at the edges of k and n', async () => {
    for (const [count, k, n] of [
      [1, 1, 1],
      [4, 1, 2],
      [20, 20, 20],
    ]) {
      const stores = memoryStores(count);
      await put(stores, small, { k, n });
      assert.equal(stores.filter(({ objects }) => objects.size === 2).length, n);
      await assertGives(stores, small);
    }
  });

  it('count flipped, cut and swapped units as missing, and do without a lost head', async () => {
    const stores = memoryStores(6);
    await put(stores, content, { k: 3 });
    const [flipped, cut, swapped, headless] = stores;
    for (const name of bodyNames(flipped)) flipped.objects.get(name)[9] ^= 1;
    for (const name of bodyNames(cut)) cut.objects.set(name, Buffer.alloc(5));
    const [[one, oneBytes], [two, twoBytes]] = bodyNames(swapped).map((name) => [name, swapped.objects.get(name)]);
    swapped.objects.set(one, twoBytes).set(two, oneBytes);
    for (const name of headNames) headless.objects.delete(name);
    const warnings = [];
    await assertGives(stores, content, { warn: (message) => warnings.push(message) });
    assert.match(warnings.join(), /Only 3 of 6/);
    await assert.rejects(get(stores.slice(0, 5)), { kind: 'unreadable' });
  });

  it('do not warn of the stores that were not given', async () => {
    const stores = memoryStores(5);
    await put(stores, small, { k: 3 });
    await assertGives(stores.slice(2), small, { warn: assert.fail });
  });

  it('go round a store that fails or hangs on a get, and refuse to change anything without it', async () => {
    const stores = memoryStores(5);
    await put(stores, content);
    stores[0].fault = 'unavailable';
    for (const change of [() => put(stores, small, { replace: true }), () => remove(stores)]) {
      await assert.rejects(change, { fault: 'unavailable' });
    }
    stores[1].get = () => new Promise(() => {});
    await assertGives(stores, content, { timeoutMs: 500 });
  });

  it('fail alike for a wrong passphrase and a missing name', async () => {
    const stores = memoryStores(3);
    await put(stores, small, { name: 'caf\u00e9' });
    await assertGives(stores, small, { name: 'cafe\u0301' });
    const wrong = await get(stores, { name: 'caf\u00e9', passphrase: 'wrong' }).catch((error) => error);
    assert.match(wrong.message, /Nothing was found/);
    await assert.rejects(get(stores), wrong);
    await assert.rejects(remove(stores), wrong);
  });

  it('refuse bad wishes and one store given twice, and leave nothing', async () => {
    const stores = memoryStores(3);
    for (const options of [{ k: 4 }, { n: 4 }, { k: 0 }, { decoys: 33 }, { n: 1.5 }, { name: '' }]) {
      await assert.rejects(put(stores, small, options), { kind: 'usage' });
    }
    await assert.rejects(put([...stores, stores[0]], small), { kind: 'usage', message: /same store/ });
    assert.equal(objectCount(stores), 0);
  });

  it('skip occupied links, up to a bound', async () => {
    const stores = memoryStores(3);
    for (const link of headLinks.slice(0, 3)) await stores[0].put(headTokens(link)[5], randomBytes(256 * 1024));
    await put(stores, small);
    assert.ok(headTokens(headLinks[3]).some((token) => stores[1].objects.has(objectName(token))));
    await assertGives(stores, small);
    stores[0].get = async () => 'damaged';
    await assert.rejects(put(stores, content, { replace: true }), /Every place/);
    await assertGives(stores, small);
  });

  it('check the digest of the whole', async () => {
    const stores = memoryStores(1);
    await put(stores, small);
    const [token] = headTokens(headLinks[0]);
    const head = await openHead(nameKey, token, stores[0].objects.get(objectName(token)));
    head.version.content.sizeBytes--;
    await stores[0].put(token, await sealHead(nameKey, token, head));
    await assert.rejects(get(stores), /digest/);
  });
});

describe('what the stores see', () => {
  it('is objects of one size that never repeat, not even after a replace or a delete', async (t) => {
    const stores = memoryStores(3);
    const starts = [];
    for (const store of stores) {
      const keep = store.put.bind(store);
      t.mock.method(store, 'put', (token, object) => {
        assert.equal(object.length, 256 * 1024);
        assert.ok(!object.includes(small) && !object.includes(Buffer.alloc(8)));
        // Equal plaintext under an equal key would show here.
        starts.push(object.toString('hex', 1000, 1016));
        return keep(token, object);
      });
    }
    await put(stores, small, { decoys: 2 });
    await put(stores, small, { replace: true });
    await remove(stores);
    await put(stores, small, { k: 1 });
    assert.equal(new Set(starts).size, 3 * 9 + 2);
    assert.equal(new Set(stores.flatMap(({ objects }) => [...objects.keys()])).size, 6);
  });

  it('is stripes put and fetched out of order, decoys and all', async (t) => {
    const [store] = memoryStores(1);
    const calls = (method) => method.mock.calls.map((call) => objectName(call.arguments[0]));
    const [puts, gets] = [t.mock.method(store, 'put'), t.mock.method(store, 'get')];
    await put([store], content, { decoys: 3 });
    await get([store]);
    const [token] = headTokens(headLinks[0]);
    const { version } = await openHead(nameKey, token, store.objects.get(objectName(token)));
    const sites = [0, 1, 2, 3, 4].flatMap((stripe) => stripeSites(version.bodyKey, stripe, version));
    const inOrder = sites.map(({ link }) => objectName(scarToken(link, 0, Buffer.alloc(0))));
    for (const seen of [calls(puts), calls(gets)].map((names) => names.filter((name) => !headNames.has(name)))) {
      assert.notDeepEqual(seen, inOrder);
      assert.deepEqual(seen.toSorted(), inOrder.toSorted());
    }
  });
});

describe('other contents of a store', () => {
  it('stay as they are', async () => {
    const stores = memoryStores(3);
    const label = randomBytes(56);
    await stores[0].writeLabel(label);
    await stores[0].put(randomBytes(32), small);
    await put(stores, small, { name: 'other' });
    const before = stores.map(({ objects }) => new Map(objects));
    await put(stores, content);
    await assert.rejects(put(stores, small), /--replace/);
    await put(stores, small, { replace: true });
    await remove(stores);
    assert.deepEqual([stores.map(({ objects }) => objects), stores[0].label], [before, label]);
  });

  it('are safe in a table, which takes many names but no other passphrase and no put beside a volume', async (t) => {
    const folder = mkdtempSync(join(tmpdir(), 'scarfs-scar-'));
    t.after(() => rmSync(folder, { recursive: true }));
    await createTable(join(folder, 'table'), 4 * 1024 * 1024);
    const table = await openStore({ address: `table://${join(folder, 'table')}` });
    t.after(() => table.close());
    await put([table], content);
    await put([table], small, { name: 'other' });
    await assert.rejects(put([table], small, { passphrase: 'other' }), /another key or passphrase/);
    await assert.rejects(put([table], Buffer.alloc(8_000_000), { name: 'large' }), { fault: 'full' });
    await assertGives([table], content);
    await assertGives([table], small, { name: 'other' });
    await table.writeLabel(randomBytes(56));
    await assert.rejects(put([table], small, { name: 'third' }), /holds a volume/);
  });
});

describe('a swarm', () => {
  function simulatedSwarm(size) {
    const members = new Map();
    const grow = (count) => {
      for (const store of memoryStores(count)) members.set(randomBytes(32).toString('hex'), store);
    };
    const nearest = async (token) => {
      const distance = (key) => createHash('sha256').update(token).update(key).digest();
      return [...members.keys()].sort((left, right) => distance(left).compare(distance(right))).slice(0, 20);
    };
    grow(size);
    return { members, grow, store: { swarm: { nearest, member: (key) => members.get(key) } } };
  }

  it('gives each unit of a stripe another member', () => {
    const rankings = [['a', 'b'], ['a', 'b', 'c'], ['b', 'a'], ['c']];
    assert.deepEqual(distinctHolders(rankings), ['a', 'b', undefined, 'c']);
  });

  it('keeps 8-of-11 while three members leave and others join', async () => {
    const { members, grow, store } = simulatedSwarm(12);
    members.values().next().value.fault = 'full';
    await put([store], small);
    assert.deepEqual([...members.values()].map(({ objects }) => objects.size).sort(), [0, ...Array(11).fill(2)]);
    for (const key of [...members.keys()].slice(1, 4)) members.delete(key);
    grow(8);
    await assertGives([store], small);
    await put([store], content, { replace: true, decoys: 2 });
    await assertGives([store], content);
    await remove([store]);
    assert.equal(objectCount([...members.values()]), 0);
  });

  it('that is too small takes nothing', async () => {
    const { members, store } = simulatedSwarm(4);
    await assert.rejects(put([store], small), /Too few peers/);
    assert.equal(objectCount([...members.values()]), 0);
  });

  it('of real peers shares a name with a store', { timeout: 60_000 }, async (t) => {
    const network = peerNetwork(t);
    const { address } = await network.swarm(5);
    const stores = [await network.store(address), ...memoryStores(1)];
    await put(stores, content, { k: 3, n: 5, decoys: 1 });
    await assertGives([await network.store(address)], content);
    await remove(stores);
    await assert.rejects(get(stores), /Nothing was found/);
  });
});

it('a record of a newer format, or of none, is refused', () => {
  assert.throws(() => decodeRecord(Buffer.concat([Buffer.of(0, 2)], 88)), { kind: 'newer-format' });
  const refused = (rest) => assert.throws(() => decodeRecord(Buffer.of(0, 1, ...rest)), { kind: 'damaged' });
  fc.assert(fc.property(fc.uint8Array({ minLength: 86, maxLength: 86 }), refused), { seed: 6 });
});

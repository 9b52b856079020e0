import { buffer } from 'node:stream/consumers';
import { deleteNamed } from '../../dist/src/scar/delete.js';
import { getNamed } from '../../dist/src/scar/get.js';
import { putNamed } from '../../dist/src/scar/put.js';
import { MemoryStore } from './memory-store.js';

export const CHEAP_KDF = { memoryKiB: 8, passes: 1 };
export const PAYLOAD_BYTES = 256 * 1024 - 16;

function request(stores, options) {
  const named = stores.map((store, index) => ({ name: `store ${index}`, store }));
  return { name: 'taxes', passphrase: 'correct horse', kdfCost: CHEAP_KDF, stores: named, ...options };
}

/** SCAR's three operations, with one name and passphrase unless `options` give others. */
export const put = (stores, content, options) =>
  putNamed(request(stores, options), Buffer.isBuffer(content) ? [content] : content);
export const get = (stores, options) => buffer(getNamed(request(stores, options)));
export const remove = (stores, options) => deleteNamed(request(stores, options));

export const memoryStores = (count) => Array.from({ length: count }, () => new MemoryStore());
export const objectCount = (stores) => stores.reduce((sum, { objects }) => sum + objects.size, 0);

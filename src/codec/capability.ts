/** A capability as people pass it on: a share's key, where its stores are, and a check against typos. */
import { createHash } from 'node:crypto';
import type { StoreSpec } from '../../stores/store.js';
import { ScarfsError } from '../errors.js';
import { KEY_BYTES } from './codec.js';
import { FORMAT_VERSION, requireKnownVersion } from './label.js';
import { encodeValue, Fields } from './values.js';

export const CAPABILITY_PREFIX = 'scarfs-share-';
export const MAX_CAPABILITY_BYTES = 1024 * 1024;
const MAX_STORES = 1024;
const CHECK_BYTES = 4;
const SHAPE = /^scarfs-share-([1-9]\d{0,3})\.(.*)$/;

export interface Capability {
  readonly key: Buffer;
  readonly stores: readonly StoreSpec[];
}

function withCheck(body: Buffer): string {
  const check = createHash('sha256').update(body).digest().subarray(0, CHECK_BYTES);
  return Buffer.concat([body, check]).toString('base64url');
}

export function formatCapability({ key, stores }: Capability): string {
  const listed = stores
    .slice(0, MAX_STORES)
    .map(({ address, credentials = {} }) => [address, ...Object.entries(credentials).flat()]);
  return `${CAPABILITY_PREFIX}${FORMAT_VERSION}.${withCheck(encodeValue([key, listed]))}`;
}

function readStore(fields: Fields): StoreSpec {
  const address = fields.text();
  const pairs: [string, string][] = [];
  while (!fields.done) pairs.push([fields.text(), fields.text()]);
  return pairs.length > 0 ? { address, credentials: Object.fromEntries(pairs) } : { address };
}

/** White space does not matter, since mail wraps lines. No error repeats the text: it is a secret. */
export function parseCapability(text: string): Capability {
  const [, version, digits] = (text.length <= MAX_CAPABILITY_BYTES && SHAPE.exec(text.replace(/\s/g, ''))) || [];
  if (version === undefined || digits === undefined)
    throw new ScarfsError('usage', `This is no capability. One begins with ${CAPABILITY_PREFIX}${FORMAT_VERSION}.`);
  requireKnownVersion(Number(version), 'The capability');
  const body = Buffer.from(digits, 'base64url').subarray(0, -CHECK_BYTES);
  if (withCheck(body) !== digits)
    throw new ScarfsError('usage', 'The capability has a mistake in it, or is cut short. Copy all of it again.');
  const fields = Fields.of(body, 'The capability');
  const [key, stores] = [fields.bytes(KEY_BYTES), fields.each((items) => readStore(items.list()))];
  if (stores.length > MAX_STORES) throw new ScarfsError('damaged', 'The capability names too many stores.');
  return { key, stores };
}

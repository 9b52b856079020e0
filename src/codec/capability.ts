/** A capability as people pass it on: a share's key, where its stores are, and a check against typos. */
import { createHash } from 'node:crypto';
import type { StoreSpec } from '../../stores/store.js';
import { decodeQuotedPrintable, type Unwrapped, unwrap } from '../../stores/text.js';
import { ScarfsError } from '../errors.js';
import { KEY_BYTES } from './codec.js';
import { FORMAT_VERSION, requireKnownVersion } from './label.js';
import { encodeValue, Fields } from './values.js';

export const CAPABILITY_PREFIX = 'scarfs-share-';
export const MAX_CAPABILITY_BYTES = 1024 * 1024;
export const SHARE_DIGEST_BYTES = 16;
const MAX_STORES = 1024;
const CHECK_BYTES = 4;
const SHAPE = /scarfs-share-([1-9]\d{0,3})\.([\w-]*?)(?=[^\w-]|scarfs-share-\d|$)/gi;

export interface Capability {
  readonly key: Buffer;
  readonly stores: readonly StoreSpec[];
  /** Of what it shares. Absent if an earlier scarfs made the share. */
  readonly digest?: Buffer;
}

function withCheck(body: Buffer): string {
  const check = createHash('sha256').update(body).digest().subarray(0, CHECK_BYTES);
  return Buffer.concat([body, check]).toString('base64url');
}

export function formatCapability({ key, stores, digest }: Capability): string {
  const listed = stores
    .slice(0, MAX_STORES)
    .map(({ address, credentials = {} }) => [address, ...Object.entries(credentials).flat()]);
  return `${CAPABILITY_PREFIX}${FORMAT_VERSION}.${withCheck(encodeValue([key, listed, ...(digest ? [digest] : [])]))}`;
}

function readStore(fields: Fields): StoreSpec {
  const address = fields.text();
  const pairs: [string, string][] = [];
  while (!fields.done) pairs.push([fields.text(), fields.text()]);
  return pairs.length > 0 ? { address, credentials: Object.fromEntries(pairs) } : { address };
}

/** The digits at `start` may run on into the words after them. They end at the first gap at which the check holds. */
function bodyAt({ gaps }: Unwrapped, start: number, digits: string): Buffer | null {
  const bytes = Buffer.from(digits, 'base64url');
  const hash = createHash('sha256');
  let hashedBytes = 0;
  for (let end = 2 * CHECK_BYTES; end <= digits.length; end++) {
    if (end < digits.length && !gaps.has(start + end)) continue;
    const body = bytes.subarray(0, Math.floor((end * 3) / 4) - CHECK_BYTES);
    const check = hash.update(body.subarray(hashedBytes)).copy().digest();
    hashedBytes = body.length;
    if (check.readUInt32BE() === bytes.readUInt32BE(body.length) && withCheck(body) === digits.slice(0, end))
      return body;
  }
  return null;
}

function findBody(text: string): Buffer {
  const bounded = text.length <= MAX_CAPABILITY_BYTES ? text : '';
  // The check tells which reading is right.
  const readings = [...new Set([bounded, decodeQuotedPrintable(bounded)])].map(unwrap);
  const matches = readings.flatMap((unwrapped) =>
    [...unwrapped.joined.matchAll(SHAPE)].map((match) => ({ unwrapped, match })),
  );
  if (matches.length === 0)
    throw new ScarfsError('usage', `This is no capability. One begins with ${CAPABILITY_PREFIX}${FORMAT_VERSION}.`);
  const [body, ...others] = matches.flatMap(({ unwrapped, match }) => {
    const { 0: whole, 1: version, 2: digits = '', index } = match;
    requireKnownVersion(Number(version), 'The capability');
    return bodyAt(unwrapped, index + whole.length - digits.length, digits) ?? [];
  });
  if (!body)
    throw new ScarfsError('usage', 'The capability has a mistake in it, or is cut short. Copy all of it again.');
  if (others.every((other) => other.equals(body))) return body;
  throw new ScarfsError('usage', 'That holds several capabilities. Give one.');
}

/** It may be wrapped, quoted, or stand in a whole mail. No error repeats the text: it is a secret. */
export function parseCapability(text: string): Capability {
  const body = findBody(text);
  const fields = Fields.of(body, 'The capability');
  const [key, stores] = [fields.bytes(KEY_BYTES), fields.each((items) => readStore(items.list()))];
  if (stores.length > MAX_STORES) throw new ScarfsError('damaged', 'The capability names too many stores.');
  return fields.done ? { key, stores } : { key, stores, digest: fields.bytes(SHARE_DIGEST_BYTES) };
}

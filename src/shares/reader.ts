/** Reads a share's archive with nothing but its key and some stores. */
import { capacityBytes } from '../codec/codec.js';
import { isKind, ScarfsError } from '../errors.js';
import { readStripe } from '../replica/blob.js';
import type { Discovery, Party } from '../replica/recovery/discovery.js';
import { recordsOn } from '../replica/recovery/pin-search.js';
import { damagedShare, decodePiece, type Edition, PIECE_BYTES, type Piece, readEdition, shareTrail } from './pieces.js';

const BYTES_AT_ONCE = 12 * 1024 * 1024;
const MAX_STRIPES_AT_ONCE = 16;
/** Editions that are tried in a row without gaining a byte. */
const MAX_ATTEMPTS = 8;

type Parts = AsyncIterable<Buffer> | Iterable<Buffer>;

/** Newest first. */
async function editionsOn(party: Party, key: Buffer): Promise<[number: number, edition: Edition][]> {
  const editions = new Map<number, Edition>();
  for (const { number, record } of await recordsOn(party, shareTrail(key)))
    if (record) editions.set(number, readEdition(record));
  return [...editions].sort(([a], [b]) => b - a);
}

async function* piecesIn(list: Parts, unitSizeBytes: number): AsyncGenerator<Piece> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const part of list) {
    for (rest = Buffer.concat([rest, part]); rest.length >= PIECE_BYTES; rest = rest.subarray(PIECE_BYTES))
      yield decodePiece(rest, unitSizeBytes);
  }
  if (rest.length > 0) throw damagedShare('its index ends inside a piece');
}

/** The bytes that a list of pieces stands for, from `skipBytes` on. */
async function* follow(party: Party, list: Parts, skipBytes: number, aheadBytes: number): AsyncGenerator<Buffer> {
  const { unitSizeBytes } = party;
  const ahead: Promise<Buffer>[] = [];
  let position = 0;
  for await (const piece of piecesIn(list, unitSizeBytes)) {
    const from = piece.at + Math.max(0, skipBytes - position);
    position += piece.length;
    if (position <= skipBytes) continue;
    const reading = readStripe(party, piece, piece.iv).then((plain) => plain.subarray(from, piece.at + piece.length));
    // Its failure is met when its turn comes.
    reading.catch(() => undefined);
    ahead.push(reading);
    const width = Math.min(MAX_STRIPES_AT_ONCE, Math.ceil(aheadBytes / capacityBytes({ ...piece, unitSizeBytes })));
    while (ahead.length >= width) yield await (ahead.shift() as Promise<Buffer>);
  }
  for (const reading of ahead) yield await reading;
}

function readFrom(party: Party, { levels, pieces }: Edition, skipBytes: number): AsyncGenerator<Buffer> {
  let list: Parts = [pieces];
  for (let level = 0; level < levels; level++) list = follow(party, list, 0, 1);
  return follow(party, list, skipBytes, BYTES_AT_ONCE);
}

/** The owner may move the stripes meanwhile, so a failure is met by going on under another edition. */
async function* readAll(party: Party, key: Buffer, first: [number, Edition], advice: string): AsyncGenerator<Buffer> {
  const { sizeBytes } = first[1];
  const tried = new Set<number>();
  for (let [[number, edition], position] = [first, 0]; ; ) {
    try {
      for await (const part of readFrom(party, edition, position)) {
        position += part.length;
        if (position > sizeBytes) break;
        tried.clear();
        yield part;
      }
      if (position !== sizeBytes) throw damagedShare('its index does not add up to its size');
      return;
    } catch (error) {
      if (!isKind(error, 'unreadable')) throw error;
      tried.add(number);
      const editions = await editionsOn(party, key);
      if (editions.length === 0) throw new ScarfsError('unreadable', 'The share was ended, or its stores went away.');
      const next = editions.find(([one]) => !tried.has(one));
      if (!next || tried.size >= MAX_ATTEMPTS)
        throw new ScarfsError('unreadable', `The share cannot be read. ${error.message} ${advice}`);
      [number, edition] = next;
    }
  }
}

export async function openShare(
  { parties, problems }: Discovery,
  key: Buffer,
): Promise<{ sizeBytes: number; archive: AsyncGenerator<Buffer> }> {
  const unusable = problems.length > 0 ? ` (${problems.join('; ')})` : '';
  if (parties.length === 0)
    throw new ScarfsError('offline', `None of the stores can be used${unusable}. Name them with --store.`);
  for (const party of parties) {
    const [newest] = await editionsOn(party, key);
    if (!newest) continue;
    const advice = `Name more of its stores with --store${unusable}.`;
    return { sizeBytes: newest[1].sizeBytes, archive: readAll(party, key, newest, advice) };
  }
  throw new ScarfsError('failed', `These stores hold no such share${unusable}. It was ended, or is in other stores.`);
}

/** Reads a share's archive with nothing but its key and some stores. */
import { capacityBytes } from '../codec/codec.js';
import { isKind, ScarfsError } from '../errors.js';
import type { BlobSource } from '../replica/blob.js';
import { readStripe } from '../replica/blob.js';
import type { Party } from '../replica/recovery/discovery.js';
import { recordsOn } from '../replica/recovery/pin-search.js';
import { damagedShare, decodePiece, type Edition, PIECE_BYTES, type Piece, readEdition, shareTrail } from './pieces.js';

const BYTES_AT_ONCE = 12 * 1024 * 1024;
const MAX_STRIPES_AT_ONCE = 16;
/** Editions that are tried in a row without gaining a byte. */
const MAX_ATTEMPTS = 8;

/** All that reading a share takes of some stores. */
export type Source = BlobSource & Pick<Party, 'keepers'>;

type Parts = AsyncIterable<Buffer> | Iterable<Buffer>;

/** Newest first. */
export async function editionsOn(party: Source, key: Buffer): Promise<[number: number, edition: Edition][]> {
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
async function* follow(party: Source, list: Parts, skipBytes: number, aheadBytes: number): AsyncGenerator<Buffer> {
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

function readFrom(party: Source, { levels, pieces }: Edition, skipBytes: number): AsyncGenerator<Buffer> {
  let list: Parts = [pieces];
  for (let level = 0; level < levels; level++) list = follow(party, list, 0, 1);
  return follow(party, list, skipBytes, BYTES_AT_ONCE);
}

/** The owner may move the stripes meanwhile, so a failure is met by going on under another edition. */
export async function* readAll(
  party: Source,
  key: Buffer,
  first: [number, Edition],
  advice: string,
  fromByte = 0,
): AsyncGenerator<Buffer> {
  const { sizeBytes } = first[1];
  const tried = new Set<number>();
  for (let [[number, edition], position] = [first, fromByte]; ; ) {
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

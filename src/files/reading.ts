import { type Eventually, FsError } from '../../mount/filesystem.js';
import { isKind } from '../errors.js';
import { clip, type Extent, endOf, liesAfter, storedBytes } from '../keylist/extent.js';
import type { KeyList } from '../keylist/keylist.js';
import { LIVE } from '../keylist/versions.js';
import { allOrFirstError } from '../turns.js';
import { epochOf, type Nodes, ownNumber } from './nodes.js';
import type { Storage } from './storage.js';
import { requireFile, type Writing } from './writing.js';

const MAX_AHEAD_BYTES = 24 * 1024 * 1024;
/** The kernel's own read-ahead arrives a little out of order. */
const SEQUENTIAL_SLACK_BYTES = 4 * 1024 * 1024;
const MAX_AHEAD_STRIPES = 48;
const ATTEMPTS = 8;

/** How an open file has been read so far. */
export class ReadPattern {
  nextOffset = 0;
  sequentialBytes = 0;
  aheadTo = 0;
  rekeyed = false;
}

/** Chunks that are not compressed mostly lie in a row. */
function joinedForReading(extents: readonly Extent[]): Extent[] {
  const joined: Extent[] = [];
  for (const extent of extents) {
    const last = joined.at(-1);
    if (last && liesAfter(last, extent)) joined[joined.length - 1] = { ...last, length: last.length + extent.length };
    else joined.push(extent);
  }
  return joined;
}

export class Reading {
  private readonly keyList: KeyList;
  /** When each file that is being read ahead last was. They share one bound. */
  private readonly streams = new Map<ReadPattern, number>();

  constructor(
    private readonly storage: Storage,
    private readonly nodes: Nodes,
    private readonly writing: Writing,
  ) {
    this.keyList = nodes.keyList;
  }

  read(ino: number, offset: number, into: Buffer, pattern: ReadPattern | undefined, attempt = 1): Eventually<number> {
    const { context } = this.storage;
    context.noteForeground();
    if (context.role === 'reader' && !this.nodes.find(ino)) throw new FsError('ESTALE', 'the writer has deleted it');
    const { sizeBytes } = requireFile(this.nodes.get(ino));
    if (this.nodes.isGone(ino)) throw new FsError('ESTALE');
    const end = Math.min(sizeBytes, offset + into.length);
    if (end <= offset) return 0;
    let stored = this.fillFromMemory(ino, offset, end, into);
    if (attempt > 1)
      stored = stored.filter((extent) => !this.storage.standby.read(extent, into.subarray(extent.start - offset)));
    const waits: Promise<unknown>[] = [];
    if (stored.length > 1 && stored.some(({ frameBytes }) => frameBytes)) this.ask(stored);
    for (const extent of joinedForReading(stored)) {
      try {
        const wait = this.storage.reader.read(extent, into.subarray(extent.start - offset, endOf(extent) - offset));
        if (wait) waits.push(wait);
      } catch (error) {
        waits.push(Promise.reject(error));
      }
    }
    if (pattern) this.follow(ino, offset, end, pattern, stored);
    if (waits.length === 0) return end - offset;
    const draws = stored.map(({ stripe }) => this.keyList.stripes.get(stripe)?.draw);
    return allOrFirstError(waits).then(
      () => end - offset,
      async (error: unknown) => {
        const { follower } = this.storage;
        const unreadable = isKind(error, 'unreadable');
        if (unreadable && context.role === 'reader') await follower.catchUp();
        // The units may have been deleted, rightly, after the stripe moved or its bytes were overwritten.
        const moved = stored.some(({ stripe }, index) => this.keyList.stripes.get(stripe)?.draw !== draws[index]);
        if (unreadable && (moved || attempt === 1) && attempt < ATTEMPTS)
          return this.read(ino, offset, into, undefined, attempt + 1);
        // From an outdated view, nothing can be told of the data.
        if (!unreadable || !follower.obstacle) throw error;
        throw new FsError('ESTALE', `The writer may have moved or deleted it. ${follower.obstacle}`);
      },
    );
  }

  fetchAhead(ino: number, sizeBytes: number): void {
    this.ask(this.clipped(ino, 0, sizeBytes));
  }

  seek(ino: number, offset: number, to: 'data' | 'hole'): number {
    const { sizeBytes } = requireFile(this.nodes.get(ino));
    if (offset < 0 || offset >= sizeBytes) throw new FsError('ENXIO');
    this.writing.flush(ino);
    let position = offset;
    for (const extent of this.extents(ino, offset, sizeBytes)) {
      if (to === 'data') return Math.max(offset, extent.start);
      if (extent.start > position) break;
      position = endOf(extent);
    }
    if (to === 'data') throw new FsError('ENXIO');
    return position;
  }

  /** Asks for what lies in a row in one stripe at once, and for so many stripes at most. Returns how far it got. */
  private ask(extents: Iterable<Extent>): number | undefined {
    const [ranges, stripes] = [[] as { stripe: number; at: number; length: number }[], new Set<number>()];
    let end: number | undefined;
    for (const extent of extents) {
      const [{ stripe, at }, last] = [extent, ranges.at(-1)];
      if (stripes.add(stripe).size > MAX_AHEAD_STRIPES) break;
      if (last?.stripe === stripe && last.at + last.length === at) last.length += storedBytes(extent);
      else ranges.push({ stripe, at, length: storedBytes(extent) });
      end = endOf(extent);
    }
    for (const range of ranges) this.storage.reader.readAhead(range);
    return end;
  }

  /** With `toLastEnd`, the last extent is not cut short. */
  private *clipped(ino: number, start: number, end: number, toLastEnd = false): Generator<Extent> {
    for (const extent of this.extents(ino, start, end)) yield clip(extent, start, toLastEnd ? endOf(extent) : end);
  }

  private extents(ino: number, start: number, end: number): Iterable<Extent> {
    return this.keyList.extents.within(ownNumber(ino), start, end, epochOf(ino));
  }

  /** Fills in dirty bytes and holes, and returns the extents for the rest. */
  private fillFromMemory(ino: number, offset: number, end: number, into: Buffer): Extent[] {
    const stored: Extent[] = [];
    let position = offset;
    const advanceTo = (stop: number): void => {
      for (const whole of this.extents(ino, position, stop)) {
        const extent = clip(whole, position, stop);
        if (extent.start > position) into.fill(0, position - offset, extent.start - offset);
        stored.push(extent);
        position = endOf(extent);
      }
      if (stop > position) into.fill(0, position - offset, stop - offset);
    };
    for (const { start, bytes } of this.writing.dirtyWithin(ino, offset, end)) {
      advanceTo(start);
      position = start + bytes.copy(into, start - offset);
    }
    advanceTo(end);
    return stored;
  }

  private follow(ino: number, offset: number, end: number, pattern: ReadPattern, stored: readonly Extent[]): void {
    const { context, reader } = this.storage;
    // The stripes that this reader makes move are written under the file's new key.
    if (!pattern.rekeyed && reader.marksReads && epochOf(ino) === LIVE && stored.some(({ pieceKey }) => !pieceKey)) {
      pattern.rekeyed = true;
      this.keyList.inodes.setLocationKey(this.nodes.live(ino), context.world.randomBytes(32));
    }
    const slackBytes = Math.min(SEQUENTIAL_SLACK_BYTES, 4 * (end - offset));
    if (Math.abs(offset - pattern.nextOffset) > slackBytes)
      Object.assign(pattern, { nextOffset: 0, sequentialBytes: 0, aheadTo: 0 });
    pattern.sequentialBytes += end - offset;
    pattern.nextOffset = Math.max(pattern.nextOffset, end);
    // Whatever is fetched moves, so a reader must show that it will go on.
    if (pattern.sequentialBytes <= 2 * context.capacityBytes) return;
    const aheadBytes = Math.min(2 * pattern.sequentialBytes, MAX_AHEAD_BYTES / this.countStreams(pattern));
    const from = Math.max(pattern.aheadTo, pattern.nextOffset);
    // Several stripes at a time, so that each store is asked for its units in one go.
    if (from - pattern.nextOffset > (2 * aheadBytes) / 3) return;
    pattern.aheadTo =
      this.ask(this.clipped(ino, from, Math.floor(pattern.nextOffset + aheadBytes), true)) ?? pattern.aheadTo;
  }

  private countStreams(pattern: ReadPattern): number {
    const nowMs = this.storage.context.world.steadyMs();
    this.streams.set(pattern, nowMs);
    for (const [other, seenMs] of this.streams) if (nowMs - seenMs > 1000) this.streams.delete(other);
    return this.streams.size;
  }
}

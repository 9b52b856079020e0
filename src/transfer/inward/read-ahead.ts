import { BATCH_FILES, Batch } from '../batch.js';
import { CHUNK_BYTES, type Chunk } from '../items.js';
import type { LocalItem } from '../local-source.js';
import { isSameNode, isSameTime } from '../local-stats.js';
import type { System } from '../system.js';
import type { Foresight } from './sieve.js';

const BATCHES_AHEAD = 4;

/** Items in their order, and the batch that has the content of some. */
interface Stretch {
  readonly items: LocalItem[];
  readonly batch: Batch;
  readonly contents: { readonly index: number; readonly bytes: Buffer }[];
}

/** A file that the batch could not read, or that has changed, keeps its own way of reading, which says what is wrong. */
async function load(system: System, stretch: Stretch): Promise<Stretch> {
  const { items, batch, contents } = stretch;
  if (batch.count > 0) await system.runBatch('readAll', batch);
  for (const [record, { index, bytes }] of contents.entries()) {
    const item = items[index] as LocalItem;
    const after = batch.resultAt(record) === 0 ? batch.statsAt(record) : null;
    if (!after || !isSameNode(after, item.stats) || after.sizeBytes !== item.sizeBytes) continue;
    if (!isSameTime(after.mtime, item.mtime) || !isSameTime(after.ctime, item.stats.ctime)) continue;
    Object.assign(item, { content: (): Chunk[] => (bytes.length > 0 ? [{ offset: 0, bytes }] : []) });
  }
  return stretch;
}

/** What is foreseen as unchanged goes no further. */
export async function* readAhead(
  runs: AsyncIterable<LocalItem[]>,
  system: System | null,
  foresee: (item: LocalItem) => Foresight,
): AsyncGenerator<LocalItem> {
  if (!system) {
    for await (const run of runs) yield* run;
    return;
  }
  const [loading, spare] = [[] as Promise<Stretch>[], [] as Batch[]];
  const begin = (): Stretch => ({ items: [], batch: spare.pop() ?? new Batch(), contents: [] });
  let filling = begin();
  for await (const run of runs) {
    for (const item of run) {
      const foreseen = foresee(item);
      if (foreseen === 'unchanged') continue;
      const isRead = foreseen === 'read' && item.sizeBytes <= CHUNK_BYTES;
      if (filling.items.length === BATCH_FILES || (isRead && !filling.batch.fits(item.path, item.sizeBytes))) {
        loading.push(load(system, filling));
        if (loading.length === BATCHES_AHEAD) {
          const { items, batch } = await (loading.shift() as Promise<Stretch>);
          for (const ready of items) yield ready;
          batch.clear();
          spare.push(batch);
        }
        filling = begin();
      }
      const index = filling.items.push(item) - 1;
      if (isRead) filling.contents.push({ index, bytes: filling.batch.add(item.path, item.sizeBytes) });
    }
  }
  loading.push(load(system, filling));
  for (const stretch of loading) for (const ready of (await stretch).items) yield ready;
}

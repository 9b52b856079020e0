import type { Job } from '../../job.js';
import type { FileTotals } from '../../keylist/across-epochs.js';
import { AcrossEpochs, isVisible, type Span } from '../../keylist/across-epochs.js';
import { LOST } from '../../keylist/extent.js';
import type { Version } from '../../keylist/versions.js';
import type { SnapshotSizes } from '../../reports.js';
import type { Files } from '../files.js';
import { Breaks, settle } from './breaks.js';

/** The spans are in order. */
function coveredBytes(spans: readonly Span[]): number {
  let [bytes, end] = [0, 0];
  for (const { at, length } of spans) {
    bytes += Math.max(0, at + length - Math.max(at, end));
    end = Math.max(end, at + length);
  }
  return bytes;
}

/** By the snapshot's name. */
export async function measureSnapshots(files: Files, job: Job): Promise<Map<string, SnapshotSizes>> {
  const { keyList } = files.nodes;
  const [across, breaks] = [new AcrossEpochs(keyList), new Breaks(files, job)];
  const snapshots = keyList.epochs.named.map(({ name, epoch }) => ({
    name,
    epoch,
    sizes: { files: 0, sizeBytes: 0, freesBytes: 0 },
  }));
  if (snapshots.length === 0) return new Map();
  const viewers = new Map<string, typeof snapshots>();
  const viewersOf = (row: Version): typeof snapshots => {
    const key = `${row.born} ${row.died}`;
    if (!viewers.has(key))
      viewers.set(
        key,
        snapshots.filter(({ epoch }) => isVisible(row, epoch)),
      );
    return viewers.get(key) as typeof snapshots;
  };
  const onlyViewerOf = (row: Version): (typeof snapshots)[number] | undefined =>
    row.died > 0 && viewersOf(row).length === 1 ? viewersOf(row)[0] : undefined;

  settle(files);
  const [sums, stripes] = [new Map<string, FileTotals>(), new Map<number, Span[]>()];
  for (const { totals, oldExtents } of across.totals()) {
    for (const { born, died, files: count, sizeBytes } of totals) {
      const sum = sums.get(`${born} ${died}`);
      sums.set(`${born} ${died}`, {
        born,
        died,
        files: count + (sum?.files ?? 0),
        sizeBytes: sizeBytes + (sum?.sizeBytes ?? 0),
      });
    }
    for (const extent of oldExtents) {
      if (extent.stripe === LOST || !onlyViewerOf(extent)) continue;
      const known = stripes.get(extent.stripe);
      if (known) known.push(extent);
      else stripes.set(extent.stripe, [extent]);
    }
    await breaks.take();
  }
  for (const sum of sums.values()) {
    for (const { sizes } of viewersOf(sum)) {
      sizes.files += sum.files;
      sizes.sizeBytes += sum.sizeBytes;
    }
  }
  // Copies within the drive, and restored snapshots, point to the same bytes from other rows.
  for (const [stripe, ownSpans] of stripes) {
    const spans = across.spansNear(stripe, ownSpans);
    const [owners, allBytes] = [spans.map(onlyViewerOf), coveredBytes(spans)];
    for (const owner of new Set(owners))
      if (owner) owner.sizes.freesBytes += allBytes - coveredBytes(spans.filter((_, index) => owners[index] !== owner));
    await breaks.take();
  }
  return new Map(snapshots.map(({ name, sizes }) => [name, sizes]));
}

import type { SpaceReport } from '../../../reports.js';
import { formatSize } from '../figures.js';

/** Rows for a table of facts. */
export function spaceFacts(space: SpaceReport): string[][] {
  const size = (sizeBytes: number): string =>
    `${space.isEstimate ? 'about ' : ''}${formatSize(Math.max(0, sizeBytes))}`;
  const held = [
    'Space',
    `${size(space.fileBytes)} in files, stored in ${size(space.storedBytes)}; ${formatSize(space.poolBytes)} in the pool with parity`,
  ];
  if (space.format === 1)
    return [
      held,
      ['Format', '1. "scarfs upgrade" brings compression and deduplication, and shuts out earlier versions of scarfs'],
    ];
  const compression = !space.compress
    ? ' (now off)'
    : space.hasZstd
      ? ''
      : ' (paused: install libzstd and build the addons)';
  const dedup = space.dedup ? '' : ' (now off)';
  return [
    held,
    [
      'Saved',
      `${size(space.savedByCompressionBytes)} by compression${compression}, ${size(space.savedByDedupBytes)} by deduplication${dedup}`,
    ],
  ];
}

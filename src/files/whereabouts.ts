/** From paths to stripes and back. */
import { ROOT_INO } from '../../mount/filesystem.js';
import type { Extent } from '../keylist/extent.js';
import { LIVE } from '../keylist/versions.js';
import type { Condition, Findings } from '../reports.js';
import type { Files } from './files.js';
import { epochOf, isFile, ownNumber, SNAPSHOTS_INO, SNAPSHOTS_NAME } from './nodes.js';
import type { VolumePath } from './paths.js';
import { pathText, resolvePath, walk } from './paths.js';
import { MAX_FILE_BYTES } from './writing.js';

const MAX_PATHS = 10_000;
const WORST_FIRST = ['lost', 'outOfReach', 'atRisk'] as const;

/** Of every file at or below a path, in order. `onFile` sees each live file. */
export async function stripesUnder(files: Files, path: VolumePath, onFile?: (ino: number) => void): Promise<number[]> {
  const { keyList, world } = files.storage.context;
  const ids = new Set<number>();
  let seen = 0;
  for (const { attributes } of walk(files.fileSystem, resolvePath(files.fileSystem, path), Buffer.alloc(0))) {
    const { ino } = attributes;
    if (!isFile(attributes)) continue;
    files.writing.flush(ino);
    if (epochOf(ino) === LIVE) onFile?.(ino);
    for (const { stripe } of keyList.extents.within(ownNumber(ino), 0, MAX_FILE_BYTES, epochOf(ino))) ids.add(stripe);
    if (++seen % 1000 === 0) await world.pause();
  }
  return [...ids];
}

/** The paths, in the live tree and in snapshots, of the files that have bytes in these stripes. */
export async function pathsIn(files: Files, conditions: Findings): Promise<Record<Condition, string[]>> {
  const { keyList, world } = files.storage.context;
  const paths = { atRisk: [] as string[], outOfReach: [] as string[], lost: [] as string[] };
  const note = (extents: Iterable<Extent>, path: string): void => {
    const found = new Set<Condition | undefined>();
    for (const extent of extents) found.add(conditions.get(extent.stripe)?.(extent));
    const worst = WORST_FIRST.find((condition) => found.has(condition));
    if (worst && paths[worst].length < MAX_PATHS) paths[worst].push(path);
  };
  const suspects = new Set<number>();
  for (const id of conditions.keys()) for (const { ino } of keyList.extents.inStripe(id)) suspects.add(ino);
  for (const [id, { streams, path }] of keyList.shares.all()) {
    if (!streams.some((stream) => suspects.has(stream))) continue;
    const extents = streams.flatMap((stream) => [...keyList.extents.within(stream, 0, MAX_FILE_BYTES)]);
    note(extents, `share ${id} of ${path}`);
  }
  let seen = 0;
  for (const [top, name] of suspects.size > 0
    ? [[ROOT_INO, Buffer.alloc(0)] as const, [SNAPSHOTS_INO, SNAPSHOTS_NAME] as const]
    : []) {
    for (const { path, attributes } of walk(files.fileSystem, files.nodes.get(top), name)) {
      if (++seen % 2000 === 0) await world.pause();
      const { ino } = attributes;
      if (!suspects.has(ownNumber(ino))) continue;
      note(keyList.extents.within(ownNumber(ino), 0, MAX_FILE_BYTES, epochOf(ino)), pathText(path));
    }
  }
  return paths;
}

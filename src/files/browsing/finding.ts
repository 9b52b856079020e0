import { ROOT_INO } from '../../../mount/filesystem.js';
import type { Job } from '../../job.js';
import { AcrossEpochs, isVisible, type NameRow } from '../../keylist/across-epochs.js';
import { LIVE } from '../../keylist/versions.js';
import type { FoundPath } from '../../reports.js';
import type { Files } from '../files.js';
import { pathText, type VolumePath } from '../paths.js';
import { Patterns } from '../patterns.js';
import { Breaks, settle } from './breaks.js';
import { factsOf } from './listing.js';

/** The live tree has no name. */
export interface TreeState {
  readonly name: string | null;
  readonly epoch: number;
}

export const LIVE_STATE: TreeState = { name: null, epoch: LIVE };

/** A pattern without a slash inside is for names. Any other is for the end of a path or, after a first slash, all of it. */
function matcherFor(given: string, ignoresCase: boolean): (name: string, path: string) => boolean {
  // A byte that is not UTF-8 is given as it is printed.
  const pattern = given.replace(/(?<!\\)\\x[89a-f][0-9a-f]/g, '\\$&');
  const isForPaths = pattern.slice(0, -1).includes('/');
  // That also keeps a first ! or # from having its meaning in a file of patterns.
  const patterns = new Patterns([pattern.startsWith('/') ? pattern : `**/${pattern}`], ignoresCase);
  return (name, path) => patterns.matches(isForPaths ? path.slice(1) : name);
}

function* byName(rows: Iterable<NameRow>): Generator<NameRow[]> {
  const group: NameRow[] = [];
  for (const row of rows) {
    if (group[0]?.name.equals(row.name) === false) yield group.splice(0);
    group.push(row);
  }
  if (group.length > 0) yield group;
}

/** Goes through all the states in one walk. They are given oldest first. */
export async function* findPaths(
  files: Files,
  { pattern, ignoresCase = false }: { pattern: VolumePath; ignoresCase?: boolean },
  states: readonly TreeState[],
  job: Job,
): AsyncGenerator<FoundPath> {
  const { keyList } = files.nodes;
  const [across, breaks, matches] = [
    new AcrossEpochs(keyList),
    new Breaks(files, job),
    matcherFor(pathText(pattern), ignoresCase),
  ];
  async function* below(ino: number, folder: string, within: readonly TreeState[]): AsyncGenerator<FoundPath> {
    const statesOf = (rows: readonly NameRow[]): TreeState[] =>
      within.filter(({ epoch }) => rows.some((row) => isVisible(row, epoch)));
    for (const rows of byName(across.namesIn(ino))) {
      if (breaks.isDue) await breaks.take();
      const name = pathText((rows[0] as NameRow).name);
      const path = `${folder}/${name}`;
      const hits = rows.filter(({ isDirectory }) =>
        matches(...(isDirectory ? ([`${name}/`, `${path}/`] as const) : ([name, path] as const))),
      );
      const seen = hits.length > 0 ? statesOf(hits) : [];
      const newest = seen.at(-1);
      const hit = newest && hits.find((row) => isVisible(row, newest.epoch));
      const inode = hit && keyList.inodes.get(hit.ino, newest.epoch);
      if (inode) {
        const snapshots = seen.flatMap((state) => state.name ?? []);
        yield { name, path, ...factsOf(inode), live: newest.epoch === LIVE, snapshots };
      }
      // A folder that was made anew under the same name is another inode.
      for (const child of new Set(rows.flatMap((row) => (row.isDirectory ? row.ino : [])))) {
        const inside = statesOf(rows.filter((row) => row.ino === child));
        if (inside.length > 0) yield* below(child, path, inside);
      }
    }
  }
  settle(files);
  yield* below(ROOT_INO, '', states);
}

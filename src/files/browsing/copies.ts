/** People ask for a file by the path that it has on their machine. */
import type { Files } from '../files.js';
import { SNAPSHOTS_NAME } from '../nodes.js';
import { findPath, namesIn, type VolumePath } from '../paths.js';

/** The names that lead to each place to which `backup` copies a local path. The one that was backed up last is first. */
export function copiesOf({ nodes }: Files, names: readonly Buffer[]): Buffer[][] {
  return Object.entries(nodes.keyList.settings.get('backupSources') ?? {})
    .map(([copy, { source, settledMs = 0 }]) => ({ copy, settledMs, source: namesIn(Buffer.from(source, 'hex')) }))
    .filter(({ source }) => source.every((name, index) => names[index]?.equals(name)))
    .sort((a, b) => b.settledMs - a.settledMs)
    .map(({ copy, source }) => [...namesIn(Buffer.from(copy, 'hex')), ...names.slice(source.length)]);
}

/** The path itself, unless it leads nowhere and is that of a local file with a copy. It may follow `.snapshots/NAME`. */
export function pathOrCopy(files: Files, path: VolumePath): Buffer {
  const names = namesIn(path);
  const snapshot = names[0]?.equals(SNAPSHOTS_NAME) ? names.splice(0, 2) : [];
  const copies = (findPath(files, path) ? [] : copiesOf(files, names)).map((copy) =>
    Buffer.concat([...snapshot, ...copy].flatMap((name) => [Buffer.from('/'), name])),
  );
  return copies.find((copy) => findPath(files, copy)) ?? Buffer.from(path);
}

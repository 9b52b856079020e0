/** People ask for a file by the path that it has on their machine. */
import type { Files } from '../files.js';
import { SNAPSHOTS_NAME } from '../nodes.js';
import { findPath, namesIn, type VolumePath } from '../paths.js';

/** The names that lead to where `backup` copies a local path. Null if it has no such place, or two with an equal claim. */
export function copyOf({ nodes }: Files, names: readonly Buffer[]): Buffer[] | null {
  const [nearest, next] = Object.entries(nodes.keyList.settings.get('backupSources') ?? {})
    .map(([copy, { source }]) => ({ copy, source: namesIn(Buffer.from(source, 'hex')) }))
    .filter(({ source }) => source.every((name, index) => names[index]?.equals(name)))
    .sort((a, b) => b.source.length - a.source.length);
  if (!nearest || nearest.source.length === next?.source.length) return null;
  return [...namesIn(Buffer.from(nearest.copy, 'hex')), ...names.slice(nearest.source.length)];
}

/** The path itself, unless it leads nowhere and is that of a local file with a copy. It may follow `.snapshots/NAME`. */
export function pathOrCopy(files: Files, path: VolumePath): Buffer {
  const names = namesIn(path);
  const snapshot = names[0]?.equals(SNAPSHOTS_NAME) ? names.splice(0, 2) : [];
  const copy = findPath(files, path) ? null : copyOf(files, names);
  const found = copy && Buffer.concat([...snapshot, ...copy].flatMap((name) => [Buffer.from('/'), name]));
  return found && findPath(files, found) ? found : Buffer.from(path);
}

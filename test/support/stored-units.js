import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';

/** The paths of the regular files under these folders, sorted. */
export function filesUnder(...folders) {
  return folders
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile())
    .sort();
}

/** The paths of everything in these directory stores but their labels. */
export function unitPaths(...stores) {
  return filesUnder(...stores).filter((path) => basename(path) !== 'label');
}

export function digestOf(path) {
  return createHash('sha256').update(readFileSync(path)).digest('hex');
}

/** Differs after any write to a file under these folders. */
export function fingerprint(...folders) {
  return filesUnder(...folders).map((path) => `${path} ${statSync(path).ctimeMs} ${digestOf(path)}`);
}

/** The paths of a file's units, as one list for each stripe. */
export async function unitsOfFile(volume, path) {
  const { stripes } = await volume.json('locate', path);
  const byName = new Map(unitPaths(...volume.stores).map((unit) => [basename(unit), unit]));
  return stripes.map(({ units }) => units.map(({ name }) => byName.get(name)));
}

/** From paths to stripes and back: `locate`, `rekey` and `scrub`. */
import { ROOT_INO } from '../../mount/filesystem.js';
import { objectName } from '../../stores/store.js';
import { Role } from '../keylist/stripes.js';
import { LIVE } from '../keylist/versions.js';
import { idsOf, moveInBatches } from '../volume/chores.js';
import { tokensOf } from '../volume/context.js';
import { healthOf, spareUnits, takeCensus } from '../volume/health.js';
import { noMoves } from '../volume/mover.js';
import type { Job } from '../volume/options.js';
import { renewIdentity } from '../volume/renewal.js';
import type { MoveReport, StripeLocation } from '../volume/reports.js';
import type { RekeyRequest, ScrubReport, VolumePath } from './drive-api.js';
import type { Files } from './files.js';
import { epochOf, isFile, ownNumber, SNAPSHOTS_INO, SNAPSHOTS_NAME } from './nodes.js';
import { pathText, resolvePath, walk } from './paths.js';
import { MAX_FILE_BYTES } from './writing.js';

const MAX_PATHS = 10_000;

/** Of every file at or below a path, in order. `onFile` sees each live file. */
async function stripesUnder(files: Files, path: VolumePath, onFile?: (ino: number) => void): Promise<number[]> {
  const { keyList, world } = files.volume.context;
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

export async function locate(files: Files, path: VolumePath): Promise<StripeLocation[]> {
  const { keyList, pool } = files.volume.context;
  const stripes = (await stripesUnder(files, path)).flatMap((id) => keyList.stripes.get(id) ?? []);
  return stripes.map((stripe) => {
    const links = tokensOf(stripe).map((token, link) => {
      const holder = pool.holders.get(stripe.holders[link] ?? 0);
      const store = holder && pool.storeOf(holder);
      return store
        ? [{ store: store.name, name: objectName(token), ...(holder.member && { member: holder.member }) }]
        : [];
    });
    return {
      packed: stripe.role === Role.pack,
      units: links.slice(0, stripe.n).flat(),
      decoys: links.slice(stripe.n).flat(),
    };
  });
}

export async function rekey(
  files: Files,
  { paths = [], pending, all, master }: RekeyRequest,
  job: Job,
): Promise<MoveReport> {
  const { volume } = files;
  const { keyList, world } = volume.context;
  volume.requireWriter();
  for (const path of paths) resolvePath(files.fileSystem, path);
  if (master) await volume.reshaping.run(() => renewIdentity(volume));
  await volume.refresh();
  if (volume.isUnsaved()) await volume.replica.commit();
  const newKey = (ino: number): void => {
    const inode = keyList.inodes.get(ino);
    if (inode) keyList.inodes.setLocationKey(inode, world.randomBytes(32));
  };
  const ids = new Set(pending ? keyList.moves.all() : []);
  for (const path of all ? [...paths, '/'] : paths)
    for (const id of await stripesUnder(files, path, newKey)) ids.add(id);
  if (all) for (const id of await idsOf(volume, keyList.stripes.placed())) ids.add(id);
  if (ids.size === 0) return noMoves();
  // The marks are what lets the job go on if it is killed, or has to wait for a store or for budget.
  for (const id of ids) keyList.moves.set(id, world.nowMs() + 60_000);
  await volume.durability.persist(0);
  const report = await moveInBatches(volume, [...ids], 'rekey', 'Rekeying', job);
  if (report.moved > 0) await volume.commitAndCollect();
  return report;
}

/** The paths, in the live tree and in snapshots, of the files that have bytes in these stripes. */
export async function pathsIn(
  files: Files,
  spareByStripe: ReadonlyMap<number, number>,
): Promise<Pick<ScrubReport, 'atRisk' | 'lost'>> {
  const { keyList, world } = files.volume.context;
  const paths = { atRisk: [] as string[], lost: [] as string[] };
  const suspects = new Set<number>();
  for (const id of spareByStripe.keys()) for (const { ino } of keyList.extents.inStripe(id)) suspects.add(ino);
  for (const [id, { streams, path }] of keyList.shares.all()) {
    if (!streams.some((stream) => suspects.has(stream))) continue;
    const extents = streams.flatMap((stream) => [...keyList.extents.within(stream, 0, MAX_FILE_BYTES)]);
    const isLost = extents.some(({ stripe }) => (spareByStripe.get(stripe) ?? 0) < 0);
    (isLost ? paths.lost : paths.atRisk).push(`share ${id} of ${path}`);
  }
  let seen = 0;
  for (const [top, name] of suspects.size > 0
    ? [[ROOT_INO, Buffer.alloc(0)] as const, [SNAPSHOTS_INO, SNAPSHOTS_NAME] as const]
    : []) {
    for (const { path, attributes } of walk(files.fileSystem, files.nodes.get(top), name)) {
      if (++seen % 2000 === 0) await world.pause();
      const { ino } = attributes;
      if (!suspects.has(ownNumber(ino))) continue;
      let spare = Number.POSITIVE_INFINITY;
      for (const { stripe } of keyList.extents.within(ownNumber(ino), 0, MAX_FILE_BYTES, epochOf(ino))) {
        spare = Math.min(spare, spareByStripe.get(stripe) ?? spare);
      }
      const list = spare < 0 ? paths.lost : paths.atRisk;
      if (Number.isFinite(spare) && list.length < MAX_PATHS) list.push(pathText(path));
    }
  }
  return paths;
}

export async function scrub(
  files: Files,
  { repair, prune }: { repair?: boolean; prune?: boolean },
  job: Job,
): Promise<ScrubReport> {
  const { volume } = files;
  const { keyList, pool } = volume.context;
  const { publisher, scrubber } = volume;
  if (repair || prune) volume.requireWriter();
  await volume.refresh();
  await publisher.look(true);
  const badPins = publisher.countBadPins() + (await volume.shares.pins.verify());
  const tally = await scrubber.verifyAll(job);
  let moves = noMoves();
  if (repair) {
    const ids = await idsOf(
      volume,
      keyList.stripes.placed(),
      (stripe) => spareUnits(volume, stripe) < stripe.n - stripe.k,
    );
    moves = await moveInBatches(volume, ids, 'shift', 'Repairing', job);
    moves.problem = (await volume.sync(job)).problem ?? moves.problem;
  }
  const spareByStripe = new Map<number, number>();
  const census = await takeCensus(volume, ({ id }, spare) => spareByStripe.set(id, spare));
  const health = healthOf(volume, census);
  return {
    health: health === 'safe' && badPins > 0 && !repair ? 'degraded' : health,
    ...tally,
    badUnits: tally.badUnits + badPins,
    repairedStripes: moves.moved,
    unknownObjects: await scrubber.findUnknown(prune === true),
    ...(await pathsIn(files, spareByStripe)),
    problem: health === 'safe' ? null : (moves.problem ?? (pool.describeTrouble() || null)),
  };
}

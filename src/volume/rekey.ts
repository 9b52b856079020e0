import { resolvePath } from '../files/paths.js';
import { stripesUnder } from '../files/whereabouts.js';
import type { Job } from '../job.js';
import type { MoveReport } from '../reports.js';
import { idsOf } from '../upkeep/bulk-moves.js';
import { noMoves } from '../upkeep/mover.js';
import type { RekeyRequest } from './drive-api.js';
import type { Parts } from './parts.js';

export async function rekey(
  parts: Parts,
  { paths = [], pending, all, master }: RekeyRequest,
  job: Job,
): Promise<MoveReport> {
  const { files, context } = parts;
  const { keyList, world } = context;
  context.requireWriter();
  for (const path of paths) resolvePath(files.fileSystem, path);
  if (master) await parts.poolChanges.changeMasterKey();
  await parts.refresh();
  await parts.replica.retryRefusals();
  if (parts.isUnsaved()) await parts.replica.commit();
  const newKey = (ino: number): void => {
    const inode = keyList.inodes.get(ino);
    if (inode) keyList.inodes.setLocationKey(inode, world.randomBytes(32));
  };
  const ids = new Set(pending ? keyList.moves.all() : []);
  for (const path of all ? [...paths, '/'] : paths)
    for (const id of await stripesUnder(files, path, newKey)) ids.add(id);
  if (all) for (const id of await idsOf(context.world, keyList.stripes.placed())) ids.add(id);
  if (ids.size === 0) return noMoves();
  // The marks are what lets the job go on if it is killed, or has to wait for a store or for budget.
  for (const id of ids) keyList.moves.set(id, context.clockMs() + 60_000);
  await parts.durability.persist(0);
  const report = await parts.bulkMoves.move([...ids], 'rekey', 'Rekeying', job);
  if (all) await parts.ballast.rename();
  if (report.moved > 0 || all) await parts.replica.commitAndCollect();
  return report;
}

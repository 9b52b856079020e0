import { profileIn } from '../../stores/s3/bucket-address.js';
import { codec } from '../codec/select.js';
import { readHistory } from '../home/history.js';
import { isStream } from '../keylist/shares.js';
import type { PoolStore } from '../pool/pool-store.js';
import type { Condition, Findings, StoreReport, VolumeStatus } from '../reports.js';
import type { Context } from '../stripes/context.js';
import { findLost, takeCensus } from '../upkeep/census.js';
import type { DriveStatus } from './drive-api.js';
import type { Parts } from './parts.js';
import { judgeCensus, lostPaths } from './verdict.js';

export function reportStore(parts: Parts, store: PoolStore, units: number): StoreReport {
  const { entry, holders } = store;
  const best = holders.find(({ trouble }) => !trouble) ?? holders.find(({ readable }) => readable) ?? holders[0];
  const { state = 'online', problem = null } = best
    ? (best.trouble ?? {})
    : { state: 'offline' as const, problem: 'no member answers' };
  const profile = profileIn(entry.address);
  const spaces = holders.flatMap(({ readable, space }) => (readable && space ? [space] : []));
  const sumOf = (field: 'freeBytes' | 'totalBytes'): number | null =>
    spaces.length > 0
      ? Math.max(
          0,
          spaces.reduce((sum, space) => sum + space[field], 0),
        )
      : null;
  return {
    id: store.id,
    address: store.name,
    ...(profile !== undefined && { profile }),
    state,
    problem: problem && (store.problem ?? problem),
    hold: entry.detached ? 'detached' : (holders.find(({ hold }) => hold)?.hold ?? null),
    leaving: entry.leaving ?? false,
    weight: entry.weight,
    domain: entry.domain ?? null,
    units,
    freeBytes: sumOf('freeBytes'),
    totalBytes: sumOf('totalBytes'),
    members: store.isSwarm ? holders.filter(({ readable }) => readable).length : null,
    bandwidthBytesPerS: entry.bandwidthBytesPerS ?? null,
    budgetBytesPerDay: entry.budgetBytesPerDay ?? null,
    budgetUsedBytes: parts.budget.usedBytes(store.id),
    traffic: { ...store.traffic },
  };
}

export async function reportStatus(parts: Parts): Promise<VolumeStatus> {
  const { keyList, pool, coding, guards, clockMs } = parts.context;
  const census = await takeCensus(parts.context);
  const { unitsByStore, unreadable, provenLeft, ...counts } = census;
  const { costs } = parts.disguise;
  return {
    ...judgeCensus(parts, census),
    lost: await lostPaths(parts, unreadable),
    forks: Object.entries(keyList.state.get('forks') ?? {}).flatMap(([id, { writer, timeMs }]) => {
      const holder = pool.holders.get(Number(id));
      const store = holder && pool.storeOf(holder)?.name;
      return store ? [{ store, timeMs, home: writer?.home ?? null }] : [];
    }),
    k: coding.k,
    n: coding.n,
    unitSizeBytes: coding.unitSizeBytes,
    role: parts.context.role,
    ...counts,
    redundancyLeft: Math.min(counts.redundancyLeft, Math.max(0, provenLeft)),
    isUnproven: provenLeft < 0,
    stores: [...pool.stores.values()].map((store) => reportStore(parts, store, unitsByStore.get(store.id) ?? 0)),
    pendingBytes: parts.admission.pendingBytes,
    replicaBehind: parts.replica.behind,
    pendingMoves: keyList.moves.count(),
    movesWaitingForBudget: parts.budget.exhausted ? keyList.moves.countDue(clockMs()) : 0,
    pendingDeletes: keyList.garbage.count(),
    guards: { ...guards, ...costs, decoyBytes: costs.decoyBytes + parts.scatter.decoyBytes },
    codec: codec.name,
  };
}

export function reportHistory({
  home,
  publisher,
  context,
}: Parts): Pick<DriveStatus, 'home' | `last${'Sync' | 'Backup' | 'Scrub'}Ms`> {
  const { syncMs = 0, scrubMs = null } = readHistory(home.folder);
  // A mount makes cuts by itself, and a home that was recovered has only the pool's word.
  const cutMs = publisher.watch.confirmed.cut === publisher.cut.number ? (publisher.cut.timeMs ?? 0) : 0;
  const lastBackupMs = context.keyList.settings.get('lastBackupMs') || null;
  return { home: home.folder, lastSyncMs: Math.max(syncMs, cutMs) || null, lastBackupMs, lastScrubMs: scrubMs };
}

function liveFilesIn({ keyList }: Context, findings: Findings, conditions: readonly Condition[]): Set<number> {
  const files = new Set<number>();
  for (const [stripe, conditionOf] of findings) {
    for (const extent of keyList.extents.inStripe(stripe))
      if (extent.died === 0 && !isStream(extent.ino) && conditions.includes(conditionOf(extent))) files.add(extent.ino);
  }
  return files;
}

/** The inodes that are known to have lost bytes. */
export function damagedFiles(context: Context): Set<number> {
  return liveFilesIn(context, findLost(context), ['lost']);
}

/** Those, and the ones that the stores in reach cannot give. */
export async function unreadableFiles(context: Context): Promise<Set<number>> {
  return liveFilesIn(context, (await takeCensus(context)).unreadable, ['lost', 'outOfReach']);
}

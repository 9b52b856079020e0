import { codec } from '../codec/select.js';
import type { PoolStore } from '../pool/pool.js';
import type { StoreReport, SyncReport, VolumeStatus } from '../reports.js';
import { hasSuspects, healthOf, takeCensus } from '../upkeep/census.js';
import type { Parts } from './parts.js';

export function reportStore(parts: Parts, store: PoolStore, units: number): StoreReport {
  const { entry, holders } = store;
  const best = holders.find(({ writable }) => writable) ?? holders.find(({ readable }) => readable) ?? holders[0];
  const state = best?.state ?? 'offline';
  const spaces = holders.flatMap(({ readable, space }) => (readable && space ? [space.freeBytes] : []));
  return {
    id: store.id,
    address: store.name,
    state,
    problem: state === 'online' ? null : (store.problem ?? best?.problem ?? 'no member answers'),
    leaving: entry.leaving ?? false,
    weight: entry.weight,
    domain: entry.domain ?? null,
    units,
    freeBytes:
      spaces.length > 0
        ? Math.max(
            0,
            spaces.reduce((sum, bytes) => sum + bytes),
          )
        : null,
    members: store.isSwarm ? holders.filter(({ readable }) => readable).length : null,
    bandwidthBytesPerS: entry.bandwidthBytesPerS ?? null,
    budgetBytesPerDay: entry.budgetBytesPerDay ?? null,
    budgetUsedBytes: parts.budget.usedBytes(store.id),
    traffic: { ...store.traffic },
  };
}

export async function reportStatus(parts: Parts): Promise<VolumeStatus> {
  const { keyList, pool, coding, guards, world } = parts.context;
  const census = await takeCensus(parts.context);
  const { unitsByStore, ...counts } = census;
  const { costs } = parts.disguise;
  return {
    health: healthOf(parts.context, census),
    k: coding.k,
    n: coding.n,
    unitSizeBytes: coding.unitSizeBytes,
    role: parts.context.role,
    ...counts,
    stores: [...pool.stores.values()].map((store) => reportStore(parts, store, unitsByStore.get(store.id) ?? 0)),
    pendingBytes: parts.admission.pendingBytes,
    replicaBehind: parts.replica.behind,
    pendingMoves: keyList.moves.count(),
    movesWaitingForBudget: parts.budget.exhausted ? keyList.moves.countDue(world.nowMs()) : 0,
    pendingDeletes: keyList.garbage.count(),
    guards: { ...guards, ...costs, decoyBytes: costs.decoyBytes + parts.scatter.decoyBytes },
    codec: codec.name,
  };
}

function whyUnsaved(parts: Parts, pendingBytes: number, failure: string | null): string {
  const what = pendingBytes > 0 ? `${pendingBytes} bytes and the latest changes` : 'The latest changes';
  if (parts.context.role === 'superseded') {
    return (
      `${what} will not reach the pool: another machine has taken this volume over. Unmount, then mount with ` +
      '--read-only, or with --take-over to write here. That sets them aside in the home, and says how to copy them out.'
    );
  }
  const why = failure ?? parts.backlog.obstacle?.message ?? '';
  return `${what} wait in the journal on this machine. ${why}`.trim();
}

/** How things stand after a sync. `saved` says that all before it is in the pool, whatever has changed since. */
export function reportSync(parts: Parts, saved: boolean, failure: string | null): SyncReport {
  const { keyList, pool, coding } = parts.context;
  const offline = pool.troubled().map(({ name }) => name);
  const pendingBytes = parts.admission.pendingBytes;
  if (parts.context.role !== 'reader' && !saved && parts.isUnsaved()) {
    return { outcome: 'waiting', offline, pendingBytes, problem: whyUnsaved(parts, pendingBytes, failure) };
  }
  const pinned = keyList.state.get('pinned');
  const { generation } = parts.publisher.watch.confirmed;
  const withHead = pool.countDomains([...pool.holders.values()].filter(({ id }) => pinned?.[id]?.[0] === generation));
  const [short] = keyList.stripes.short();
  if (parts.context.role !== 'writer' || (!short && withHead >= coding.n && !hasSuspects(parts.context))) {
    return { outcome: 'synced', offline, pendingBytes, problem: null };
  }
  const trouble = pool.describeTrouble();
  const problem = trouble
    ? `Everything is in the pool, but not on every store (${trouble}). It is completed when they return or are replaced.`
    : `Some stripes lack units. ${failure ?? ''} \`scarfs scrub\` names the files affected.`;
  return { outcome: 'degraded', offline, pendingBytes, problem };
}

import { codec } from '../codec/select.js';
import type { Stripe } from '../keylist/stripes.js';
import type { PoolStore } from './pool.js';
import type { Health, StoreReport, SyncReport, VolumeStatus } from './reports.js';
import type { Volume } from './volume.js';

export interface Census {
  stripes: number;
  degradedStripes: number;
  unreadableStripes: number;
  redundancyLeft: number;
  unitsByStore: Map<string, number>;
}

/** How many failure domains could give a unit of this stripe now, beyond the k that it needs. */
export function spareUnits({ context: { pool } }: Volume, { holders, k, n }: Stripe): number {
  const present = holders
    .slice(0, n)
    .flatMap((id) => pool.holders.get(id) ?? [])
    .filter(({ readable }) => readable);
  return present.length < k ? present.length - k : Math.max(0, pool.countDomains(present) - k);
}

/** Goes by the key-list and by which stores answer. It reads no unit. */
export async function takeCensus(
  volume: Volume,
  onShort: (stripe: Stripe, spare: number) => void = () => undefined,
): Promise<Census> {
  const { keyList, pool, coding, world } = volume.context;
  const answering = pool.countDomains(pool.keepers().filter(({ readable }) => readable));
  const redundancyLeft = Math.min(coding.n, answering) - coding.k;
  const census: Census = {
    stripes: 0,
    degradedStripes: 0,
    unreadableStripes: 0,
    redundancyLeft,
    unitsByStore: new Map(),
  };
  for (const stripe of keyList.stripes.placed()) {
    const spare = spareUnits(volume, stripe);
    census.redundancyLeft = Math.min(census.redundancyLeft, spare);
    if (spare < stripe.n - stripe.k) {
      census[spare < 0 ? 'unreadableStripes' : 'degradedStripes']++;
      onShort(stripe, spare);
    }
    for (const { site } of stripe.holders.flatMap((id) => pool.holders.get(id) ?? [])) {
      census.unitsByStore.set(site.storeId, (census.unitsByStore.get(site.storeId) ?? 0) + 1);
    }
    if (++census.stripes % 2000 === 0) await world.pause();
  }
  return census;
}

export function healthOf(volume: Volume, census: Census): Health {
  const { pool, coding } = volume.context;
  if (census.redundancyLeft < 0) return 'unreadable';
  const short = census.degradedStripes > 0 || census.redundancyLeft < coding.n - coding.k;
  return short || pool.troubled().length > 0 || hasSuspects(volume) ? 'degraded' : 'safe';
}

function hasSuspects({ context }: Volume): boolean {
  return Object.keys(context.keyList.state.get('suspects') ?? {}).length > 0;
}

export function reportStore(volume: Volume, store: PoolStore, units: number): StoreReport {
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
    budgetUsedBytes: volume.budget.usedBytes(store.id),
    traffic: { ...store.traffic },
  };
}

export async function reportStatus(volume: Volume): Promise<VolumeStatus> {
  const { keyList, pool, coding, guards, world } = volume.context;
  await volume.refresh();
  const census = await takeCensus(volume);
  const { unitsByStore, ...counts } = census;
  const { costs } = volume.disguise;
  return {
    health: healthOf(volume, census),
    k: coding.k,
    n: coding.n,
    unitSizeBytes: coding.unitSizeBytes,
    role: volume.role,
    ...counts,
    stores: [...pool.stores.values()].map((store) => reportStore(volume, store, unitsByStore.get(store.id) ?? 0)),
    pendingBytes: volume.pendingBytes(),
    replicaBehind: volume.replica.behind,
    pendingMoves: keyList.moves.count(),
    movesWaitingForBudget: volume.budget.exhausted ? keyList.moves.countDue(world.nowMs()) : 0,
    pendingDeletes: keyList.garbage.count(),
    guards: { ...guards, ...costs, decoyBytes: costs.decoyBytes + volume.scatter.decoyBytes },
    codec: codec.name,
  };
}

function whyUnsaved(volume: Volume, pendingBytes: number, failure: string | null): string {
  const what = pendingBytes > 0 ? `${pendingBytes} bytes and the latest changes` : 'The latest changes';
  if (volume.role === 'superseded') {
    return (
      `${what} will not reach the pool: another machine has taken this volume over. Unmount, then mount with ` +
      '--read-only, or with --take-over to write here. That sets them aside in the home, and says how to copy them out.'
    );
  }
  const why = failure ?? volume.backlog.obstacle?.message ?? '';
  return `${what} wait in the journal on this machine. ${why}`.trim();
}

/** How things stand after a sync. `saved` says that all before it is in the pool, whatever has changed since. */
export function reportSync(volume: Volume, saved: boolean, failure: string | null): SyncReport {
  const { keyList, pool, coding } = volume.context;
  const offline = pool.troubled().map(({ name }) => name);
  const pendingBytes = volume.pendingBytes();
  if (volume.role !== 'reader' && !saved && volume.isUnsaved()) {
    return { outcome: 'waiting', offline, pendingBytes, problem: whyUnsaved(volume, pendingBytes, failure) };
  }
  const pinned = keyList.state.get('pinned');
  const { generation } = volume.publisher.lookout.confirmed;
  const withHead = pool.countDomains([...pool.holders.values()].filter(({ id }) => pinned?.[id]?.[0] === generation));
  const [short] = keyList.stripes.short();
  if (volume.role !== 'writer' || (!short && withHead >= coding.n && !hasSuspects(volume))) {
    return { outcome: 'synced', offline, pendingBytes, problem: null };
  }
  const trouble = pool.describeTrouble();
  const problem = trouble
    ? `Everything is in the pool, but not on every store (${trouble}). It is completed when they return or are replaced.`
    : `Some stripes lack units. ${failure ?? ''} \`scarfs scrub\` names the files affected.`;
  return { outcome: 'degraded', offline, pendingBytes, problem };
}

/**
 * The head watch suspects a store that lacks the cut of a key-list which has come out of the pool. Beside a writer at
 * work, that cut may only be on its way there.
 */

import type { KeyList } from '../../keylist/keylist.js';

const suspectsOf = ({ state }: KeyList): number[] => Object.keys(state.get('suspects') ?? {}).map(Number);

/** Runs a look of the head watch, and notes whom it has come to suspect. */
export async function notingLateStores(keyList: KeyList, look: () => Promise<void>): Promise<void> {
  const before = suspectsOf(keyList);
  await look();
  const mirror = keyList.state.get('mirror');
  const late = suspectsOf(keyList).filter((id) => !before.includes(id));
  if (mirror && late.length > 0) keyList.state.set('mirror', { ...mirror, late: [...(mirror.late ?? []), ...late] });
}

/** Has the next look judge them afresh. */
export function reprieveLateStores({ state }: KeyList): void {
  const { late = [], ...mirror } = state.require('mirror');
  if (late.length === 0) return;
  const others = Object.entries(state.get('suspects') ?? {}).filter(([id]) => !late.includes(Number(id)));
  state.set('suspects', Object.fromEntries(others));
  state.set('unmet', [...new Set([...(state.get('unmet') ?? []), ...late])]);
  state.set('mirror', mirror);
}

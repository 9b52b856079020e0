import { encodeValue } from '../../codec/values.js';
import type { KeyList } from '../../keylist/keylist.js';
import { type DrawWindow, windowsToValue } from '../../stripes/draws.js';
import { encodeCut, type Head } from '../head.js';

/** Notes the head that a key-list's cut is known by, and the draws that a writer would have to clear up. */
export function recordHead({ state }: KeyList, head: Head, windows: readonly DrawWindow[]): void {
  const { cut, term, generation, writer } = head;
  state.set('confirmed', { term, cut: cut.number, generation, writer });
  state.set('draws', { next: cut.floor, windows: encodeValue(windowsToValue(windows)).toString('base64') });
}

/** Notes that the key-list's rows have come out of the pool, and are those of this head's cut. */
export function recordCut(keyList: KeyList, head: Head, windows: readonly DrawWindow[]): void {
  const { state, settings, holders } = keyList;
  const { cut } = head;
  state.set('cut', { encoded: encodeCut(cut), identity: settings.require('identity') });
  state.set('runs', [[cut.run, cut.number]]);
  recordHead(keyList, head, windows);
  state.set(
    'unmet',
    [...holders.rows()].flatMap(({ id, member }) => (member === null ? id : [])),
  );
  state.set('olderStates', settings.get('keptStates') ?? {});
  state.set('checkpointDue', true);
  state.set('mirror', { holders: holders.counter()() });
}

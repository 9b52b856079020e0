/**
 * What goes beyond n - k faults. Each mishap befalls a copy of the stores and the home, as they are at some moment
 * of a run, and checks one of the invariants 8 to 11 of docs/design.md.
 */
import { meetFork, writeToCopies } from './mishaps/forks.js';
import {
  damageJournal,
  damageManyRecords,
  damageOneRecordEach,
  loseAllButK,
  scrubThroughOutages,
  takeTurns,
} from './mishaps/loss.js';
import { fillAndDelete } from './mishaps/room.js';

export const MISHAPS = Object.entries({
  loseAllButK: [loseAllButK, 5],
  takeTurns: [takeTurns, 1],
  damageJournal: [damageJournal, 4],
  damageOneRecordEach: [damageOneRecordEach, 1],
  damageManyRecords: [damageManyRecords, 1],
  scrubThroughOutages: [scrubThroughOutages, 1],
  writeToCopies: [writeToCopies, 1],
  meetFork: [meetFork, 1],
  fillAndDelete: [fillAndDelete, 1],
}).map(([name, [act, weight]]) => ({ name, weight, act }));

import type { ScrubReport } from '../../reports.js';
import { counted } from '../output/figures.js';
import type { Alert } from './alert.js';

/** Names no file, so it also suits the log. */
export function describeScrub(report: ScrubReport): Pick<Alert, 'message' | 'facts'> {
  const { health, badUnits, uncheckedUnits, repairedStripes, lost } = report;
  const unchecked = uncheckedUnits > 0 ? ` ${counted(uncheckedUnits, 'unit')} could not be checked.` : '';
  return {
    message:
      `Scrub: ${health}; ${counted(badUnits, 'bad unit')}, ` +
      `${counted(repairedStripes, 'stripe')} repaired, ${counted(lost.length, 'file')} lost.${unchecked}`,
    facts: { HEALTH: health, BAD_UNITS: badUnits, UNCHECKED_UNITS: uncheckedUnits, LOST_FILES: lost.length },
  };
}

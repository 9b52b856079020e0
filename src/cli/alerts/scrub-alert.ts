import type { ScrubReport } from '../../reports.js';
import { counted } from '../output/figures.js';
import type { Alert } from './alert.js';

const TITLES = { whole: 'Scrub', sample: 'Sampled scrub', quick: 'Quick scrub' };

/** Names no file, so it also suits the log. */
export function describeScrub(report: ScrubReport): Pick<Alert, 'message' | 'facts'> {
  const { health, badUnits, uncheckedUnits, repairedStripes, lost, scope = 'whole', notChecked = [] } = report;
  const finding = badUnits > 0 ? 'what was found has been repaired' : 'no damage found';
  const verdict = health === 'safe' && scope !== 'whole' ? finding : health;
  const skipped = notChecked.map((what) => ` Not checked: ${what}.`).join('');
  const unchecked = uncheckedUnits > 0 ? ` ${counted(uncheckedUnits, 'unit')} could not be checked.` : '';
  return {
    message:
      `${TITLES[scope]}: ${verdict}; ${counted(badUnits, 'bad unit')}, ` +
      `${counted(repairedStripes, 'stripe')} repaired, ${counted(lost.length, 'file')} lost.${unchecked}${skipped}`,
    facts: {
      HEALTH: health,
      SCOPE: scope,
      BAD_UNITS: badUnits,
      UNCHECKED_UNITS: uncheckedUnits,
      LOST_FILES: lost.length,
    },
  };
}

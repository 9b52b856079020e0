import type { Command } from 'commander';
import { localPath } from '../../../stores/address.js';
import { ScarfsError } from '../../errors.js';
import { runOperation } from '../control/run-operation.js';
import { formatSize } from '../output/figures.js';
import { notify, warn } from '../output/terminal.js';
import { doubtAboutRate } from './quantities.js';

/** How long a holder waits for one unit before it takes its store for offline. */
const UNIT_WAIT_S = { local: 15, remote: 60 };

/** Below this many times the least rate, a small delay is enough to take the store offline. */
const MARGIN = 4;

/** At this rate the largest unit passes with that margin, so the volume need not be asked. */
const AMPLE_BYTES_PER_S = 1100 * 1024;

interface Limits {
  bandwidth?: number | 'none';
  budget?: number | 'none';
}

function describeRate(bytesPerS: number): string {
  return `${formatSize(bytesPerS)} a second (${Number(((bytesPerS * 8) / 1e6).toPrecision(3))} Mbit/s)`;
}

/** Throws if no unit can pass, and returns a warning if one barely can. The first argument names the store. */
async function judgeRate(command: Command): Promise<string | null> {
  const { bandwidth } = command.opts<Limits>();
  const [name = ''] = command.args;
  if (typeof bandwidth !== 'number' || bandwidth >= AMPLE_BYTES_PER_S) return null;
  const { unitSizeBytes, stores } = await runOperation(command, 'status', null);
  const address = stores.find(({ id }) => id.startsWith(name.toLowerCase()))?.address ?? name;
  const waitS = localPath(address) === null ? UNIT_WAIT_S.remote : UNIT_WAIT_S.local;
  const rateFor = (margin: number): string => `${Math.floor((margin * unitSizeBytes) / waitS / 1024) + 1}K`;
  if (bandwidth * waitS > MARGIN * unitSizeBytes) return null;
  if (bandwidth * waitS > unitSizeBytes) {
    return (
      `At that rate each unit takes ${Math.round(unitSizeBytes / bandwidth)} s, and after ${waitS} s the store counts ` +
      `as offline. Commands that write will be slow. ${rateFor(MARGIN)} or more leaves a margin.`
    );
  }
  throw new ScarfsError(
    'usage',
    `At ${describeRate(bandwidth)}, a unit of ${formatSize(unitSizeBytes)} cannot pass within ${waitS} s, and the store ` +
      `would count as offline. Give --bandwidth ${rateFor(1)} or more, and better ${rateFor(MARGIN)}.`,
  );
}

/** Comes before the work, which a misread rate would make slow. */
export async function reviewLimits(command: Command, typedRate: string): Promise<void> {
  const caution = await judgeRate(command);
  const doubt = doubtAboutRate(typedRate);
  if (doubt !== null) warn(doubt);
  const { bandwidth, budget } = command.opts<Limits>();
  if (typeof bandwidth === 'number') notify(`Limiting the bandwidth to ${describeRate(bandwidth)}.`);
  if (caution !== null) warn(caution);
  if (typeof budget === 'number') notify(`Limiting rekeying to ${formatSize(budget)} a day.`);
}

import type { Command } from 'commander';
import { localPath } from '../../../stores/address.js';
import { ScarfsError } from '../../errors.js';
import { runOperation } from '../control/run-operation.js';
import { formatSize } from '../output/figures.js';
import { notify, warn } from '../output/terminal.js';
import { doubtAboutRate } from './quantities.js';

/** How long a holder waits for one unit before it takes its store for offline. */
const UNIT_WAIT_S = { local: 15, remote: 60 };

/** At this rate the largest unit passes, so the volume need not be asked. */
const AMPLE_BYTES_PER_S = 300 * 1024;

interface Limits {
  bandwidth?: number | 'none';
  budget?: number | 'none';
}

function describeRate(bytesPerS: number): string {
  return `${formatSize(bytesPerS)} a second (${Number(((bytesPerS * 8) / 1e6).toPrecision(3))} Mbit/s)`;
}

/** The command's first argument is the store's address, or the start of its id. */
export async function refuseTooSlow(command: Command): Promise<void> {
  const { bandwidth } = command.opts<Limits>();
  const [name = ''] = command.args;
  if (typeof bandwidth !== 'number' || bandwidth >= AMPLE_BYTES_PER_S) return;
  const { unitSizeBytes, stores } = await runOperation(command, 'status', null);
  const address = stores.find(({ id }) => id.startsWith(name.toLowerCase()))?.address ?? name;
  const waitS = localPath(address) === null ? UNIT_WAIT_S.remote : UNIT_WAIT_S.local;
  if (bandwidth * waitS > unitSizeBytes) return;
  throw new ScarfsError(
    'usage',
    `At ${describeRate(bandwidth)}, a unit of ${formatSize(unitSizeBytes)} cannot pass within ${waitS} s, and the store ` +
      `would count as offline. Give --bandwidth ${Math.floor(unitSizeBytes / waitS / 1024) + 1}K or more.`,
  );
}

export function sayBackLimits(command: Command, typedRate: string): void {
  const doubt = doubtAboutRate(typedRate);
  if (doubt !== null) warn(doubt);
  const { bandwidth, budget } = command.opts<Limits>();
  if (typeof bandwidth === 'number') notify(`The bandwidth is limited to ${describeRate(bandwidth)}.`);
  if (typeof budget === 'number') notify(`The budget for rekeying is ${formatSize(budget)} a day.`);
}

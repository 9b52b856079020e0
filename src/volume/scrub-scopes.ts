/** What a whole, a sampled and a quick scrub each look at. */
import { noteHistory, readHistory } from '../home/history.js';
import type { Job } from '../job.js';
import { suspect } from '../keylist/keylist.js';
import type { ScrubReport } from '../reports.js';
import { callRoll } from '../upkeep/roll-call.js';
import { Sample } from '../upkeep/sample.js';
import type { Tally, Unchecked } from '../upkeep/verifier.js';
import type { Parts } from './parts.js';
import { isOutdated } from './verdict.js';

export interface ScrubRequest {
  repair?: boolean;
  /** Only for a whole scrub. */
  prune?: boolean;
  /** The share of the units to read, above 0 and up to 1. */
  sample?: number;
  quick?: boolean;
}

export interface Checked extends Pick<ScrubReport, 'scope' | 'skippedUnits' | 'notChecked'> {
  tally: Tally;
  unchecked: Unchecked;
  problems: string[];
}

const figure = (count: number): string => count.toLocaleString('en-US');

async function checkSample(parts: Parts, share: number, job: Job): Promise<Checked> {
  const { context, home, verifier } = parts;
  const sample = await Sample.of(context, share, readHistory(home.folder).samplePlaces ?? {});
  const { tally, unchecked, silent, damaged } = await verifier.verifySome(sample, job);
  await parts.refresh();
  if (!isOutdated(parts)) {
    // What has befallen a sample may have befallen the rest, so repairing the sample must not make the volume safe.
    for (const holder of damaged) suspect(context.keyList, holder, 0);
    // One object that is denied for good must not keep the others from their turn.
    const mustRepeat = (id: number): boolean => {
      const holder = context.pool.holders.get(id);
      return silent.has(id) && !(holder?.givesUnits && holder.denial);
    };
    noteHistory(home.folder, { samplePlaces: sample.placesAfter(mustRepeat) });
  }
  const skippedUnits = Math.max(0, sample.units - tally.units);
  const rest = `${figure(skippedUnits)} of ${figure(sample.units)} units, which later samples go on to`;
  const notChecked = skippedUnits > 0 ? [rest] : [];
  return { scope: 'sample', tally, unchecked, problems: [], skippedUnits, notChecked };
}

async function checkPresence({ context, verifier }: Parts, job: Job): Promise<Checked> {
  const { doubtful, stripes, listedUnits, unansweredUnits, problems, skippedUnits, skippedStores, laterUnits } =
    await callRoll(context, job);
  const { tally, unchecked } = await verifier.verifySome(doubtful, job);
  const units = tally.units + listedUnits + unansweredUnits;
  const notChecked = ['the contents of the units, which may be damaged though they are there'];
  if (laterUnits > 0) notChecked.push(`${figure(laterUnits)} units that were written during the scrub`);
  if (skippedStores.length > 0)
    notChecked.push(`${figure(skippedUnits)} units on stores that cannot list: ${skippedStores.join(', ')}`);
  return {
    scope: 'quick',
    tally: { ...tally, stripes, units, uncheckedUnits: tally.uncheckedUnits + unansweredUnits },
    unchecked,
    problems,
    skippedUnits,
    notChecked,
  };
}

export function scopeOf({ sample = 1, quick }: ScrubRequest): Checked['scope'] {
  return quick ? 'quick' : sample < 1 ? 'sample' : 'whole';
}

export async function checkUnits(parts: Parts, request: ScrubRequest, job: Job): Promise<Checked> {
  const scope = scopeOf(request);
  if (scope === 'quick') return checkPresence(parts, job);
  if (scope === 'sample') return checkSample(parts, request.sample as number, job);
  return { scope, ...(await parts.verifier.verifyAll(job)), problems: [], skippedUnits: 0, notChecked: [] };
}

import { deleteObjects, discard } from './discard.js';
import { holdersFor, notFound, type Request, unlock } from './request.js';
import { survey } from './survey.js';

/** Deletes every version, and whatever interrupted puts have left. If it is interrupted, run it again. */
export async function deleteNamed(request: Request): Promise<void> {
  const holders = holdersFor(request);
  const { versions, current, debris } = await survey(holders, await unlock(request));
  holders.requireAnswers();
  if (versions.length === 0 && debris.length === 0) throw notFound(holders);
  // Oldest first, so that an interruption does not bring an old version back.
  for (const found of versions) await discard(holders, found, request.signal);
  await deleteObjects(debris);

  const reached = new Set(current?.sightings.map(({ head }) => head?.column)).size;
  if (current && reached < current.version.n) {
    request.warn?.(
      `The name was put on ${current.version.n} stores or peers and found on ${reached}. ` +
        'Any that were not reached still hold their part.',
    );
  } else if (holders.excuses) request.warn?.(`Some units may be left.${holders.excuses}`);
}

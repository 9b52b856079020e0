import { createHash } from 'node:crypto';
import { ScarfsError } from '../errors.js';
import { Body } from './body.js';
import { stripeCount } from './head.js';
import { batchStripes } from './placement.js';
import { holdersFor, notFound, type Request, unlock } from './request.js';
import { survey } from './survey.js';

/**
 * Yields the content of the newest version, never that of an older one in its place. Every piece is
 * authentic, but the content is whole only if the generator ends without an error.
 */
export async function* getNamed(request: Request): AsyncGenerator<Buffer> {
  const holders = holdersFor(request);
  const { current } = await survey(holders, await unlock(request));
  const content = current?.version.content;
  if (!current || !content) throw notFound(holders);

  const { version } = current;
  const body = new Body(holders, current);
  const total = content.sizeBytes;
  const end = stripeCount(version, total);
  const hash = createHash('sha256');
  let done = 0;
  for (let first = 0; first < end; first += batchStripes(version)) {
    request.signal?.throwIfAborted();
    const length = Math.min(batchStripes(version), end - first);
    for (const payload of await body.read(Array.from({ length }, (_, offset) => first + offset))) {
      const piece = payload.subarray(0, total - done);
      hash.update(piece);
      done += piece.length;
      if (piece.length > 0) yield piece;
    }
    request.onProgress?.({ task: 'Getting', done, total, unit: 'bytes' });
  }
  if (!hash.digest().equals(content.digest)) {
    throw new ScarfsError('unreadable', 'What was read does not match its digest, so it is not what was put.');
  }
  // Nothing is known of the stores that were not given.
  const expectedUnits = holders.hasSwarm ? version.n : Math.min(version.n, holders.stores.length);
  if (body.fewestUnits < expectedUnits) {
    request.warn?.(
      `Only ${body.fewestUnits} of ${version.n} units of a stripe were found, and it needs ${version.k}. ` +
        `If stores are lost, put it again with --replace.${holders.excuses}`,
    );
  }
}

/**
 * The order of a put: draft heads, body, finished heads, and only then the deletion of the drafts and
 * of what was there. Each step is durable before the next, so a crash leaves the old content or the new.
 */
import { createHash } from 'node:crypto';
import { randomBytes } from '../../stores/system-random.js';
import { capacityBytes } from '../codec/codec.js';
import { messageOf, ScarfsError } from '../errors.js';
import { Body, type Step } from './body.js';
import { deleteObjects, deleteStripes, discard } from './discard.js';
import { Draft } from './draft.js';
import { type Content, geometryOf, type Version } from './head.js';
import type { Holders } from './holders.js';
import { chooseLayout, type Wishes } from './layout.js';
import { batchStripes, type Layout } from './placement.js';
import { holdersFor, type Request, unlock } from './request.js';
import { type Survey, survey } from './survey.js';

export interface PutRequest extends Request, Wishes {
  replace?: boolean | undefined;
  /** Only for showing progress. */
  expectedBytes?: number;
}

export interface PutReport extends Layout {
  readonly sizeBytes: number;
}

type Source = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

/** In a table, the slots of another owner look free. */
async function refuseVolumeTables({ stores }: Request): Promise<void> {
  for (const { name, store } of stores) {
    if (store.bind && (await store.readLabel())) {
      throw new ScarfsError('usage', `${name} holds a volume, whose units a put would overwrite. Use another table.`);
    }
  }
}

/** Frees a link when interrupted puts have used them all. Takes what cannot be read before what can. */
async function clearLeftovers(holders: Holders, { versions, current, debris }: Survey): Promise<void> {
  const drafts = versions.filter(({ version }) => !version.content);
  const superseded = versions.filter((found) => found !== current).slice(0, -1);
  await deleteObjects(debris);
  for (const found of drafts.length + debris.length > 0 ? drafts : superseded) await discard(holders, found);
}

async function findRoom(holders: Holders, nameKey: Buffer, replace: boolean): Promise<Survey & { freeLink: Buffer }> {
  for (let attempt = 0; attempt < 3; attempt++) {
    const before = await survey(holders, nameKey);
    holders.requireAnswers();
    if (before.current && !replace) {
      throw new ScarfsError('failed', 'Something is already stored under this name. Give --replace, or another name.');
    }
    if (before.freeLink) return { ...before, freeLink: before.freeLink };
    await clearLeftovers(holders, before);
  }
  throw new ScarfsError('failed', 'Every place for this name is occupied. Use another name, or check the stores.');
}

/** Yields at least one piece, and reuses its buffer. */
async function* cut(source: Source, sizeBytes: number): AsyncGenerator<Buffer> {
  const piece = Buffer.alloc(sizeBytes);
  let filledBytes = 0;
  for await (const chunk of source) {
    for (let start = 0; start < chunk.length; ) {
      if (filledBytes === sizeBytes) {
        yield piece;
        filledBytes = 0;
      }
      const part = chunk.subarray(start, start + sizeBytes - filledBytes);
      piece.set(part, filledBytes);
      filledBytes += part.length;
      start += part.length;
    }
  }
  yield piece.subarray(0, filledBytes);
}

/** Codes one batch while the one before it is on its way. */
async function writeBody(body: Body, source: Source, request: PutRequest): Promise<Content> {
  const hash = createHash('sha256');
  let sizeBytes = 0;
  let stripe = 0;
  const batch: Step[] = [];
  let writing = Promise.resolve();
  try {
    for await (const plain of cut(source, capacityBytes(geometryOf(body.version)))) {
      request.signal?.throwIfAborted();
      hash.update(plain);
      sizeBytes += plain.length;
      batch.push(...(await body.prepare(stripe++, plain)));
      if (stripe % batchStripes(body.version) !== 0) continue;
      await writing;
      writing = body.write(batch.splice(0));
      writing.catch(() => {});
      request.onProgress?.({ task: 'Putting', done: sizeBytes, total: request.expectedBytes ?? 0, unit: 'bytes' });
    }
  } finally {
    await writing;
  }
  await body.write(batch);
  return { sizeBytes, digest: hash.digest() };
}

/** Returns when the content is durable on n holders. */
export async function putNamed(request: PutRequest, source: Source): Promise<PutReport> {
  const holders = holdersFor(request);
  const layout = chooseLayout(request, holders.stores.length, holders.hasSwarm);
  const nameKey = await unlock(request);
  await refuseVolumeTables(request);
  const before = await findRoom(holders, nameKey, request.replace ?? false);
  // The clock puts this after versions on stores that were left out.
  const generation = Math.max(Date.now(), (before.versions.at(-1)?.version.generation ?? 0) + 1);
  const version: Version = { ...layout, generation, bodyKey: randomBytes(32), content: null };

  const draft = new Draft(holders, nameKey, before.freeLink, version);
  await draft.write();
  const body = new Body(holders, draft);
  let content: Content;
  try {
    content = await writeBody(body, source, request);
    await draft.verify();
    request.signal?.throwIfAborted();
  } catch (error) {
    // What cannot be deleted now is found through the draft by the next put or delete.
    await deleteStripes(body, body.preparedStripes)
      .then(() => holders.requireAnswers())
      .then(() => deleteObjects(draft.sightings))
      .catch(() => {});
    throw error;
  }
  await draft.finish(content);

  try {
    await deleteObjects(draft.sightings);
    for (const found of before.versions) await discard(holders, found, request.signal);
    await deleteObjects(before.debris);
  } catch (error) {
    request.warn?.(`The new content is stored, but the old stays until the next put or delete. ${messageOf(error)}`);
  }
  return { ...layout, sizeBytes: content.sizeBytes };
}

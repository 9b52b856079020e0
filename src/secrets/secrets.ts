/** VAST's small secrets. Every table given is a tier: it holds the whole secret, under salts of its own. */
import type { Unlock } from '../../stores/table/lock.js';
import { TableFile, tableErrorOf } from '../../stores/table/table-file.js';
import { DEFAULT_KDF_COST, type KdfCost, weakCostWarning, workOf } from '../codec/passphrase.js';
import { isKind, ScarfsError } from '../errors.js';
import { type Edition, MAX_SECRET_BYTES } from './shares.js';
import { statedCost, Tier } from './tier.js';

export interface SecretRequest {
  tablePaths: readonly string[];
  name: string;
  passphrase: string;
  /** For tables that have held no secret yet. The others keep theirs. */
  cost?: KdfCost;
  /** Told if the tables state less than the default cost. */
  onWarning?: (message: string) => void;
}

export interface SecretReport {
  value: Buffer;
  /** The tables in which the secret was damaged, stale or missing, and has been written anew. */
  healed: string[];
  /** One message for each table that could not be read or healed. */
  problems: string[];
}

function explained(error: unknown, path: string): Error {
  return error instanceof ScarfsError ? error : tableErrorOf(error, path, 'write');
}

function rethrow(error: Error): never {
  throw error;
}

function notFound(problems: readonly string[] = []): ScarfsError {
  return new ScarfsError(
    'failed',
    ['No secret has that name and passphrase. Check both, and the tables.', ...problems].join(' '),
  );
}

async function forEachTier(
  tiers: readonly Tier[],
  onProblem: (error: Error) => void,
  work: (tier: Tier) => Promise<void>,
): Promise<void> {
  for (const tier of tiers) await work(tier).catch((error: unknown) => onProblem(explained(error, tier.file.path)));
}

/**
 * Runs `work` with the tables open and locked. Without `problems`, any table that fails stops the call.
 * With it, such a table is noted and left out, and one that cannot be written is still read.
 */
async function withTiers<Result>(
  { tablePaths, name, passphrase, cost = DEFAULT_KDF_COST, onWarning }: SecretRequest,
  problems: Error[] | null,
  work: (tiers: Tier[], unwritable: Map<TableFile, Error>) => Promise<Result>,
): Promise<Result> {
  if (name === '') throw new ScarfsError('usage', "The secret's name is empty. Give one that is not.");
  if (tablePaths.length === 0) throw new ScarfsError('usage', 'A secret needs a table. Name one or more.');
  const files: TableFile[] = [];
  const unlocks: Unlock[] = [];
  const unwritable = new Map<TableFile, Error>();
  const note = (error: unknown, path: string): void => {
    const problem = explained(error, path);
    if (!problems || isKind(problem, 'usage')) throw problem;
    problems.push(problem);
  };
  const openTable = async (path: string): Promise<void> => {
    const file = await TableFile.open(path, 'write').catch(async (error: unknown) => {
      if (!problems) throw error;
      const readable = await TableFile.open(path, 'read');
      unwritable.set(readable, explained(error, path));
      return readable;
    });
    const twin = files.find(({ identity }) => identity === file.identity);
    files.push(file);
    if (twin) throw new ScarfsError('usage', `${twin.path} and ${path} are the same table. Name each table once.`);
  };
  try {
    for (const path of tablePaths) await openTable(path).catch((error: unknown) => note(error, path));
    const stated = new Map<TableFile, KdfCost | null>();
    // Everybody locks in one order, so that no two wait for each other.
    for (const file of files.sort((left, right) => (left.identity < right.identity ? -1 : 1))) {
      try {
        unlocks.push(await file.lock());
        await file.load();
        stated.set(file, statedCost(file));
      } catch (error) {
        note(error, file.path);
      }
    }
    const [highest] = [...stated.values()].filter((one) => one !== null).sort((a, b) => workOf(b) - workOf(a));
    const weakness = highest && weakCostWarning(highest, 'The tables state');
    if (weakness) onWarning?.(weakness);
    const tiers: Tier[] = [];
    for (const file of stated.keys()) {
      await Tier.find(file, name, passphrase, cost, highest).then(
        (tier) => tiers.push(tier),
        (error: unknown) => note(error, file.path),
      );
    }
    return await work(tiers, unwritable);
  } finally {
    await Promise.allSettled([...unlocks.map((unlock) => unlock()), ...files.map(({ handle }) => handle.close())]);
  }
}

function latestOf(tiers: readonly Tier[]): Edition | undefined {
  return tiers.flatMap(({ latest }) => latest ?? []).sort((left, right) => right.serial - left.serial)[0];
}

export async function putSecret(request: SecretRequest, value: Buffer, { replace = false } = {}): Promise<void> {
  if (value.length > MAX_SECRET_BYTES) {
    throw new ScarfsError(
      'usage',
      `A secret has at most ${MAX_SECRET_BYTES} bytes. Use "scarfs put" for a larger file.`,
    );
  }
  await withTiers(request, null, async (tiers) => {
    const former = latestOf(tiers);
    if (former && !replace)
      throw new ScarfsError('failed', 'That secret exists already. Give --replace to replace it.');
    // The clock orders editions that were put into different tables.
    const edition = { serial: Math.max(Date.now(), (former?.serial ?? 0) + 1), value };
    await forEachTier(tiers, rethrow, (tier) => tier.prepareToWrite());
    await forEachTier(tiers, rethrow, (tier) => tier.write(edition));
  });
}

/** One table with enough shares will do. All the others are healed from it. */
export function getSecret(request: SecretRequest): Promise<SecretReport> {
  const problems: Error[] = [];
  const messages = (): string[] => problems.map(({ message }) => message);
  return withTiers(request, problems, async (tiers, unwritable) => {
    const edition = latestOf(tiers);
    if (!edition) throw tiers.length === 0 ? problems[0] : notFound(messages());
    const healed: string[] = [];
    const heal = async (tier: Tier): Promise<void> => {
      if (tier.holdsWhole(edition)) return;
      if (unwritable.has(tier.file)) throw unwritable.get(tier.file);
      await tier.write(edition);
      healed.push(tier.file.path);
    };
    await forEachTier(tiers, (problem) => problems.push(problem), heal);
    return { value: edition.value, healed, problems: messages() };
  });
}

export function deleteSecret(request: SecretRequest): Promise<void> {
  return withTiers(request, null, async (tiers) => {
    for (const tier of [...tiers]) tiers.push(...(await tier.beforeLowering(request.name, request.passphrase)));
    if (!latestOf(tiers)) throw notFound();
    const oldestFirst = tiers.sort((left, right) => (left.latest?.serial ?? 0) - (right.latest?.serial ?? 0));
    await forEachTier(oldestFirst, rethrow, (tier) => tier.erase());
  });
}

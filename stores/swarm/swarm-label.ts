import { type Store, StoreError } from '../store.js';

/** A swarm's label lies on all its keepers, and is what most of them say it is. */

export const LABEL_KEEPERS = 16;
/** How long a keeper that stalls may hold up the others' answer. */
const PATIENCE_MS = 5000;

/** The results of the calls that succeed in time, or of as many as `isEnough` asks for. */
function gather<T>(calls: readonly Promise<T>[], isEnough: (results: T[]) => boolean): Promise<T[]> {
  return new Promise((resolve) => {
    const results: T[] = [];
    let timer: NodeJS.Timeout | undefined;
    let isDone = false;
    const finish = (): void => {
      isDone = true;
      clearTimeout(timer);
      resolve([...results]);
    };
    const add = (result: T): void => {
      if (isDone) return;
      results.push(result);
      if (isEnough(results)) finish();
      else if (results.length * 2 > calls.length) timer ??= setTimeout(finish, PATIENCE_MS);
    };
    void Promise.allSettled(calls.map((call) => call.then(add))).then(finish);
  });
}

/** Distinct labels with their votes, most votes first. */
function tally(answers: readonly (Buffer | null)[]): [string, number][] {
  const votes = new Map<string, number>();
  for (const text of answers.flatMap((label) => label?.toString('hex') ?? []))
    votes.set(text, (votes.get(text) ?? 0) + 1);
  return [...votes].sort((left, right) => right[1] - left[1]);
}

/** A keeper without a label has no vote, since one that joined lately looks the same as one that hides it. */
export async function readKeptLabel(keepers: readonly Store[]): Promise<Buffer | null> {
  const calls = keepers.map((keeper) => keeper.readLabel());
  const answers = await gather(calls, (some) => (tally(some)[0]?.[1] ?? 0) * 2 > keepers.length);
  const [first, second] = tally(answers);
  if (first && first[1] > (second?.[1] ?? 0)) return Buffer.from(first[0], 'hex');
  if (first) {
    throw new StoreError('unavailable', "The swarm's members disagree about its label. Bring more of them online.");
  }
  if (answers.length * 2 <= keepers.length) await Promise.all(calls);
  return null;
}

/** Succeeds if most keepers do, and otherwise fails as one of the others did. */
export async function changeKeptLabel(
  keepers: readonly Store[],
  change: (keeper: Store) => Promise<void>,
): Promise<void> {
  const calls = keepers.map(change);
  if ((await gather(calls, () => false)).length * 2 <= keepers.length) await Promise.all(calls);
}

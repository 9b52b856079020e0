import { type History, type Store, StoreError, type Token, type Version } from './store.js';
import { LABEL_KEEPERS, readKeptLabel } from './swarm/swarm-label.js';

/** Picks from the versions of one name, which come oldest first. */
export type Viewpoint = (versions: readonly Version[]) => Version | undefined;

/** The store as it was then. */
export function at(timeMs: number): Viewpoint {
  return (versions) => versions.find(({ fromMs, toMs }) => fromMs <= timeMs && timeMs < toMs);
}

/** All that the store has held since then, each name with what it had first. */
export function since(timeMs: number): Viewpoint {
  return (versions) => versions.find(({ toMs }) => timeMs < toMs);
}

async function historyOf({ history }: Store): Promise<History> {
  if (await history?.isKept()) return history as History;
  throw new StoreError(
    'refused',
    'it keeps nothing that was deleted. Only versioned buckets do, and peers that serve with --keep-deleted',
  );
}

async function refuseChange(): Promise<never> {
  throw new StoreError('read-only', 'An earlier state of a store cannot be changed.');
}

/** Reads from the store's history, and changes nothing. */
export function seenFrom(viewpoint: Viewpoint, inner: Store): Store {
  let known: History | undefined;
  const pick = async (token: Token | null): Promise<[History, Version | undefined]> => {
    known ??= await historyOf(inner);
    return [known, viewpoint(await known.versions(token))];
  };
  const { swarm } = inner;
  const members = new Map<string, Store>();
  const member = (key: string): Store =>
    members.get(key) ?? (members.set(key, seenFrom(viewpoint, swarm?.member(key) ?? inner)).get(key) as Store);
  return {
    async readLabel() {
      if (swarm) return readKeptLabel((await swarm.keepers(LABEL_KEEPERS)).map(member));
      const [history, version] = await pick(null);
      return version ? history.readLabel(version) : null;
    },
    async get(token, into) {
      const [history, version] = await pick(token);
      return version ? history.get(token, version, into) : 'absent';
    },
    writeLabel: refuseChange,
    deleteLabel: refuseChange,
    put: refuseChange,
    delete: refuseChange,
    flush: async () => {},
    space: async () => null,
    close: () => inner.close(),
    ...(inner.limitsItsWaits && { limitsItsWaits: true }),
    ...(inner.history && { history: inner.history }),
    ...(swarm && {
      swarm: { nearest: (token) => swarm.nearest(token), keepers: (count) => swarm.keepers(count), member },
    }),
  };
}

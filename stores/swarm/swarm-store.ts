import { type GetResult, type Store, StoreError, type Token } from '../store.js';
import { Members, type SwarmOptions } from './members.js';
import { parseSwarmAddress, type SwarmAddress } from './membership.js';
import { changeKeptLabel, LABEL_KEEPERS, readKeptLabel } from './swarm-label.js';

/** A unit put without a record of its holder is looked for on this many of the nearest members. */
const SEARCH_DEPTH = 3;

/** A whole swarm as one store. Whoever needs distinct holders, or a record of them, uses `swarm`. */
export class SwarmStore implements Store {
  readonly swarm: Members;
  /** The members that this store's own puts and deletes have reached since the last flush. */
  private unflushed = new Set<string>();
  private flushing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly address: SwarmAddress,
    options: SwarmOptions,
  ) {
    this.swarm = new Members(address, options);
  }

  async readLabel(): Promise<Buffer | null> {
    return readKeptLabel(await this.keepers(LABEL_KEEPERS));
  }

  /** Writes only to the keepers that lack it, so it is cheap to repeat. */
  async writeLabel(label: Buffer): Promise<void> {
    await changeKeptLabel(await this.keepers(LABEL_KEEPERS), async (keeper) => {
      if (!(await keeper.readLabel())?.equals(label)) await keeper.writeLabel(label);
    });
  }

  /** Goes to more members than a write does, to reach those that newcomers have displaced. */
  async deleteLabel(): Promise<void> {
    await changeKeptLabel(await this.keepers(2 * LABEL_KEEPERS), (keeper) => keeper.deleteLabel());
  }

  async put(token: Token, unit: Buffer): Promise<void> {
    let failure: unknown;
    for (const key of await this.candidates(token)) {
      try {
        await this.swarm.member(key).put(token, unit);
        this.unflushed.add(key);
        return;
      } catch (error) {
        failure ??= error;
      }
    }
    throw failure;
  }

  async get(token: Token, into: Buffer): Promise<GetResult> {
    let result: GetResult = 'absent';
    let failure: unknown;
    for (const key of await this.candidates(token)) {
      try {
        const answer = await this.swarm.member(key).get(token, into);
        if (answer === 'found') return answer;
        if (answer === 'damaged') result = answer;
      } catch (error) {
        failure ??= error;
      }
    }
    if (failure instanceof StoreError) throw failure;
    return result;
  }

  async delete(tokens: readonly Token[]): Promise<void> {
    const shares = new Map<string, Token[]>();
    for (const token of tokens) {
      for (const key of await this.candidates(token)) {
        const share = shares.get(key);
        if (share) share.push(token);
        else shares.set(key, [token]);
      }
    }
    await allOrFirstFailure(
      [...shares].map(async ([key, share]) => {
        await this.swarm.member(key).delete(share);
        this.unflushed.add(key);
      }),
    );
  }

  /** A caller's puts may be in the flush under way, so it waits for that one and fails with it. */
  async flush(): Promise<void> {
    const keys = [...this.unflushed];
    this.unflushed = new Set();
    const flushing = allOrFirstFailure([this.flushing, ...keys.map((key) => this.swarm.member(key).flush())]);
    this.flushing = flushing;
    try {
      await flushing;
    } finally {
      if (this.flushing === flushing) this.flushing = Promise.resolve();
    }
  }

  /** Nobody knows all the members, so only each of them has a bound. */
  async space(): Promise<null> {
    await this.swarm.keepers(1);
    return null;
  }

  async warnings(): Promise<string[]> {
    if (this.address.network.length > 1) return [];
    return [
      'The swarm address names one bootstrap node, and while that is down no new client finds the swarm. ' +
        'Add other members: bootstrap=HOST:PORT,HOST:PORT.',
    ];
  }

  close(): Promise<void> {
    return this.swarm.close();
  }

  private async keepers(count: number): Promise<Store[]> {
    return (await this.swarm.keepers(count)).map((key) => this.swarm.member(key));
  }

  private async candidates(token: Token): Promise<string[]> {
    return (await this.swarm.nearest(token)).slice(0, SEARCH_DEPTH);
  }
}

/** Unlike `Promise.all`, leaves no call running. */
async function allOrFirstFailure(calls: readonly Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(calls);
  await Promise.all(calls);
}

export function openSwarmStore(address: string, options: SwarmOptions = {}): SwarmStore {
  return new SwarmStore(parseSwarmAddress(address, ['swarm']), options);
}

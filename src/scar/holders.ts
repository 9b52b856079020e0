import { Gate } from '../../stores/gate.js';
import { faultOf, type Store, StoreError, type Token } from '../../stores/store.js';
import { scarToken } from '../codec/keys.js';
import { messageOf } from '../errors.js';
import { realWorld, within } from '../world.js';
import { OBJECT_BYTES } from './placement.js';

const PARALLEL_CALLS = 8;
const TOKENS_PER_DELETE = 256;
const MAX_CANDIDATES = 64;

export interface NamedStore {
  /** For messages, so without secrets. */
  readonly name: string;
  readonly store: Store;
}

/** One store, or one member of a swarm. Once it has failed to answer, it is not asked again. */
export class Holder {
  failure: Error | null = null;
  private isUnflushed = false;
  private readonly gate = new Gate(PARALLEL_CALLS);

  constructor(
    readonly name: string,
    private readonly store: Store,
    private readonly timeoutMs: number,
    /** Left by gets that found nothing, as most do. Never more than the gets that ran at once. */
    private readonly spareBuffers: Buffer[],
    private readonly memberKey = Buffer.alloc(0),
  ) {}

  get isMember(): boolean {
    return this.memberKey.length > 0;
  }

  tokenAt(link: Buffer, seat = 0): Token {
    return scarToken(link, seat, this.memberKey);
  }

  /** Null if it is absent or the holder has failed, and empty if it is damaged. */
  get(token: Token): Promise<Buffer | null> {
    return this.call(async () => {
      const object = this.spareBuffers.pop() ?? Buffer.allocUnsafe(OBJECT_BYTES);
      const result = await this.store.get(token, object);
      if (result === 'found') return object;
      this.spareBuffers.push(object);
      return result === 'absent' ? null : Buffer.alloc(0);
    }).catch((error: Error) => {
      this.failure ??= error;
      return null;
    });
  }

  async put(token: Token, object: Buffer): Promise<void> {
    await this.call(() => this.store.put(token, object));
    this.isUnflushed = true;
  }

  /** Durable on return. */
  async delete(tokens: readonly Token[]): Promise<void> {
    for (let start = 0; start < tokens.length; start += TOKENS_PER_DELETE) {
      await this.call(() => this.store.delete(tokens.slice(start, start + TOKENS_PER_DELETE)));
    }
    await this.call(() => this.store.flush());
  }

  async flush(): Promise<void> {
    if (!this.isUnflushed) return;
    this.isUnflushed = false;
    await this.call(() => this.store.flush());
  }

  call<T>(work: () => Promise<T>): Promise<T> {
    return this.gate.run(async () => {
      if (this.failure) throw this.failure;
      try {
        const result = work();
        if (this.store.limitsItsWaits || (await within(realWorld, this.timeoutMs, result))) return await result;
        throw faultOf('unavailable', `The store ${this.name}`, `does not answer. Check it.`);
      } catch (error) {
        const stillAnswers = error instanceof StoreError && (error.fault === 'full' || error.fault === 'read-only');
        if (!stillAnswers) this.failure ??= error as Error;
        throw error;
      }
    });
  }
}

/** Everything that one put, get or delete may ask. */
export class Holders {
  readonly stores: Holder[] = [];
  private readonly swarms: { entry: Holder; nearest: (link: Buffer) => Promise<Holder[]> }[] = [];
  private readonly members = new Map<string, Holder>();

  constructor(named: readonly NamedStore[], timeoutMs: number) {
    const spares: Buffer[] = [];
    for (const { name, store } of named) {
      const entry = new Holder(name, store, timeoutMs, spares);
      const { swarm } = store;
      if (!swarm) {
        this.stores.push(entry);
        continue;
      }
      const member = (key: string): Holder => {
        const holder =
          this.members.get(key) ?? new Holder(name, swarm.member(key), timeoutMs, spares, Buffer.from(key, 'hex'));
        this.members.set(key, holder);
        return holder;
      };
      const nearest = async (link: Buffer): Promise<Holder[]> =>
        (await entry.call(() => swarm.nearest(link)).catch(() => [])).slice(0, MAX_CANDIDATES).map(member);
      this.swarms.push({ entry, nearest });
    }
  }

  get hasSwarm(): boolean {
    return this.swarms.length > 0;
  }

  /** Of the stores and swarms that were given. Members come and go, and are not counted. */
  get failures(): Error[] {
    return [...this.stores, ...this.swarms.map(({ entry }) => entry)].flatMap(({ failure }) => failure ?? []);
  }

  /** Sentences to end a message with. */
  get excuses(): string {
    const failures = this.failures.map(messageOf);
    if ([...this.members.values()].some(({ failure }) => failure)) failures.push('Some peers do not answer.');
    return failures.map((message) => ` ${message}`).join('');
  }

  /** Nearest first. Several swarms take turns. */
  async nearest(link: Buffer): Promise<Holder[]> {
    const rankings = await Promise.all(this.swarms.map(({ nearest }) => nearest(link)));
    const ranked = rankings.flatMap((ranking) => ranking.map((holder, rank) => ({ holder, rank })));
    return [...new Set(ranked.sort((left, right) => left.rank - right.rank).map(({ holder }) => holder))];
  }

  async flush(): Promise<void> {
    await allSettled([...this.stores, ...this.members.values()].map((holder) => holder.flush()));
  }

  /** For work that must not go on behind a store's back. */
  requireAnswers(): void {
    const [failure] = this.failures;
    if (failure) throw failure;
  }
}

/** Unlike `Promise.all`, leaves no put running that could arrive after the clean-up. */
export async function allSettled<T>(calls: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(calls);
  return Promise.all(calls);
}

/** Puts to `first`, or if that is a member which fails, to the next of `ranking` that is not `taken`. */
export async function putSomewhere(
  first: Holder | undefined,
  ranking: readonly Holder[],
  taken: Set<Holder | undefined>,
  put: (holder: Holder) => Promise<void>,
): Promise<void> {
  let reason = '';
  for (let holder = first; holder; holder = ranking.find((candidate) => !taken.has(candidate))) {
    taken.add(holder);
    try {
      await put(holder);
      return;
    } catch (error) {
      if (!holder.isMember) throw error;
      reason = ` ${messageOf(error)}`;
    }
  }
  throw new StoreError('unavailable', `Too few peers of the swarm take units. Start more, or lower -n.${reason}`);
}

import { randomBytes } from 'node:crypto';
import { closedError } from '../gate.js';
import { ClientNode } from '../peer/client-node.js';
import { keeperPoint } from '../peer/keys.js';
import { Link } from '../peer/link.js';
import { PeerStore } from '../peer/peer-store.js';
import { type Store, StoreError, type Swarm, type Token } from '../store.js';
import { LookupCache } from './lookup-cache.js';
import { type Claim, findMembers, type SwarmAddress } from './membership.js';
import type { LookupResult } from './routing-guard.js';

/** Of the 20 nodes that a lookup returns, this many must be certain to be the token's nearest. */
const WANTED_NODES = 16;
const KEEPERS_PER_POINT = 8;
/** Points beyond the least number needed, since neighbouring points share their nearest members. */
const SPARE_POINTS = 8;
const MAX_MEMBERS = 4096;

export interface SwarmOptions {
  /** How many leading bits of a token its first lookup shows. Fewer bring more retries. */
  keptBits?: number;
}

interface Member {
  readonly link: Link;
  readonly store: PeerStore;
}

/** The members of a swarm as its client sees them. */
export class Members implements Swarm {
  private readonly node: ClientNode;
  private readonly cache: LookupCache<Claim>;
  private readonly byKey = new Map<string, Member>();

  constructor(
    private readonly address: SwarmAddress,
    { keptBits }: SwarmOptions,
  ) {
    this.node = new ClientNode(address.network, address.secret);
    this.cache = new LookupCache({
      lookup: (target) => this.lookup(target),
      randomBytes,
      wanted: WANTED_NODES,
      keptBits,
    });
  }

  /** Rejects if no member answers. */
  async nearest(token: Token): Promise<string[]> {
    if (this.node.isClosed) throw closedError();
    let keys = this.confirmed(await this.cache.nearest(token));
    if (keys.length === 0) {
      this.cache.forget();
      keys = this.confirmed(await this.cache.nearest(token));
    }
    if (keys.length > 0) return keys;
    throw new StoreError(
      'unavailable',
      `No member of the swarm answers through ${this.node.entrance}. ` +
        'Check that scarfs serve runs there, or add the HOST:PORT of any live member to bootstrap= in the address.',
    );
  }

  /** A smaller count gives the first of those that a larger one gives. */
  async keepers(count: number): Promise<string[]> {
    const neededPoints = Math.ceil(count / KEEPERS_PER_POINT);
    const near = (index: number): Promise<string[]> => this.nearest(keeperPoint(this.address.secret, index));
    const first = await Promise.all(Array.from({ length: neededPoints }, (_, index) => near(index)));
    const chosen = new Set<string>();
    for (let index = 0; index < neededPoints + SPARE_POINTS && chosen.size < count; index++) {
      // How many more than the wanted nodes a lookup gives is a matter of chance.
      const others = (first[index] ?? (await near(index))).slice(0, WANTED_NODES).filter((key) => !chosen.has(key));
      for (const key of others.slice(0, KEEPERS_PER_POINT)) chosen.add(key);
    }
    return [...chosen].slice(0, count);
  }

  member(key: string): Store {
    return this.entry(key).store;
  }

  close(): Promise<void> {
    for (const { link } of this.byKey.values()) link.close();
    return this.node.close();
  }

  /** A claim counts once a stream to that key has opened at that address, and until that stream is lost. */
  private confirmed(claims: readonly Claim[]): string[] {
    return claims.flatMap(({ key, endpoint }) => {
      const location = key === null ? null : this.byKey.get(key)?.link.location;
      return key !== null && location?.host === endpoint.host && location.port === endpoint.port ? key : [];
    });
  }

  private async lookup(target: Buffer): Promise<LookupResult<Claim>> {
    const result = await findMembers(this.node.open(), this.address, target);
    await Promise.all(result.nodes.map(({ key, endpoint }) => key && this.entry(key).link.confirm(endpoint)));
    return result;
  }

  private entry(key: string): Member {
    const known = this.byKey.get(key);
    if (known) return known;
    if (!/^[0-9a-f]{64}$/.test(key))
      throw new StoreError('refused', "A swarm member's key is 64 lower-case hex digits.");
    if (this.byKey.size >= MAX_MEMBERS) {
      for (const [other, { link, store }] of this.byKey)
        if (link.isResting && store.isFlushed) this.byKey.delete(other);
    }
    const link = new Link(this.node, Buffer.from(key, 'hex'), () => this.cache.distrust());
    const member = { link, store: new PeerStore(link, `peer ${key}`, async () => {}) };
    this.byKey.set(key, member);
    return member;
  }
}

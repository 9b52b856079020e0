import { StoreError, type Token } from '../store.js';

/** LocationGuard's routing guard, on XOR distance. It does no I/O: lookup and randomness are passed in. */

/** Enough for a first lookup to be safe in a network of some thousand nodes. */
export const FIRST_KEPT_BITS = 12;
const KEPT_BITS_STEP = 4;
/** No lookup shows more of a token than this. */
export const MAX_KEPT_BITS = 64;

export interface Placed {
  /** As long as a token. */
  readonly id: Buffer;
}

export interface LookupResult<Node extends Placed> {
  /** The nodes nearest to the target, in any order. */
  readonly nodes: readonly Node[];
  /** True if the network has no others. */
  readonly whole: boolean;
}

/** A lookup and its result. It answers for every token near enough to its target. */
export interface Sighting<Node extends Placed> extends LookupResult<Node> {
  readonly target: Buffer;
}

export interface GuardOptions<Node extends Placed> {
  lookup(target: Buffer): Promise<LookupResult<Node>>;
  randomBytes(count: number): Buffer;
  /** How many of the token's nearest nodes must be certain. Fewer than a lookup returns. */
  wanted: number;
  /** How many leading bits of the token the first lookup shows. */
  keptBits?: number;
}

export interface Guarded<Node extends Placed> {
  /** The token's nearest nodes, nearest first: `wanted` or more, or the whole network. */
  nodes: Node[];
  sighting: Sighting<Node>;
  /** One, plus one for each unsafe lookup. */
  lookups: number;
  keptBits: number;
}

export function sharedBits(left: Buffer, right: Buffer): number {
  for (let index = 0; index < left.length; index++) {
    const difference = (left[index] as number) ^ (right[index] as number);
    if (difference !== 0) return index * 8 + Math.clz32(difference) - 24;
  }
  return left.length * 8;
}

/** Negative if `left` is nearer to `point` than `right` is. */
export function compareDistance(point: Buffer, left: Buffer, right: Buffer): number {
  for (let index = 0; index < point.length; index++) {
    const byte = point[index] as number;
    const order = (byte ^ (left[index] as number)) - (byte ^ (right[index] as number));
    if (order !== 0) return order;
  }
  return 0;
}

/** The token's first `keptBits` bits, then those of `random`. */
export function obfuscate(token: Token, keptBits: number, random: Buffer): Buffer {
  const target = Buffer.from(random);
  const wholeBytes = keptBits >> 3;
  token.copy(target, 0, 0, wholeBytes);
  const mask = (0xff00 >> (keptBits & 7)) & 0xff;
  target[wholeBytes] = ((token[wholeBytes] as number) & mask) | ((random[wholeBytes] as number) & ~mask);
  return target;
}

/**
 * The nodes that are certainly the token's nearest, nearest first, or null if fewer than `wanted` are.
 *
 * Token and target share some leading bits, so the distances to both start with the same bits. Every
 * unseen node is beyond the farthest result. A result that already differs from the farthest within
 * those bits is therefore nearer to the token than any unseen node.
 */
export function safeNodes<Node extends Placed>(token: Token, sighting: Sighting<Node>, wanted: number): Node[] | null {
  const { target, nodes, whole } = sighting;
  let safe = [...nodes];
  if (!whole) {
    if (nodes.length === 0) return null;
    const farthest = nodes.reduce((far, node) => (compareDistance(target, node.id, far.id) > 0 ? node : far));
    const commonBits = sharedBits(token, target);
    safe = nodes.filter((node) => sharedBits(node.id, farthest.id) < commonBits);
    if (safe.length < wanted) return null;
  }
  return safe.sort((left, right) => compareDistance(token, left.id, right.id));
}

/** Finds the token's nearest nodes by looking up other ids, each showing a little more of it than the last. */
export async function guardedLookup<Node extends Placed>(
  token: Token,
  options: GuardOptions<Node>,
): Promise<Guarded<Node>> {
  let keptBits = Math.min(options.keptBits ?? FIRST_KEPT_BITS, MAX_KEPT_BITS);
  for (let lookups = 1; ; lookups++) {
    const target = obfuscate(token, keptBits, options.randomBytes(token.length));
    const sighting = { ...(await options.lookup(target)), target };
    const nodes = safeNodes(token, sighting, options.wanted);
    if (nodes) return { nodes, sighting, lookups, keptBits };
    if (keptBits === MAX_KEPT_BITS) {
      throw new StoreError('unavailable', 'No lookup in the swarm gave a safe result. Check that its peers are up.');
    }
    keptBits = Math.min(keptBits + KEPT_BITS_STEP, MAX_KEPT_BITS);
  }
}

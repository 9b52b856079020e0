import type { Token } from '../store.js';
import { type GuardOptions, guardedLookup, type Placed, type Sighting, safeNodes } from './routing-guard.js';

/** An older sighting is still used, while a new one is fetched in the background. */
const FRESH_MS = 10_000;
const USABLE_MS = 120_000;
/** So that a swarm which does not answer is not asked again for every unit. */
const EMPTY_MS = 1000;
const MAX_SIGHTINGS = 512;
/** Tokens that start with the same few bits wait for one another's lookup, which mostly answers for them too. */
const LANE_BITS = 3;

interface Entry<Node extends Placed> {
  readonly sighting: Sighting<Node>;
  readonly atMs: number;
  isStale: boolean;
}

/** Answers from an earlier lookup whenever the routing guard's check holds for the new token too. */
export class LookupCache<Node extends Placed> {
  /** Newest first. */
  private entries: Entry<Node>[] = [];
  private readonly lanes = new Map<number, Promise<Node[]>>();

  constructor(
    private readonly guard: GuardOptions<Node>,
    private readonly nowMs: () => number = () => performance.now(),
  ) {}

  async nearest(token: Token): Promise<Node[]> {
    const lane = (token[0] as number) >> (8 - LANE_BITS);
    // Each turn follows the end of one lookup, and so is bounded by the callers ahead of this one.
    for (;;) {
      const known = this.recall(token);
      const running = this.lanes.get(lane);
      if (known) {
        if (known.entry.isStale && !running) this.look(lane, token, known.entry).catch(() => {});
        return known.nodes;
      }
      if (!running) return this.look(lane, token, null);
      await running;
    }
  }

  /** Has each sighting fetched again when it is next used. */
  distrust(): void {
    for (const entry of this.entries) entry.isStale = true;
  }

  /** Drops the sightings that are more than a moment old. */
  forget(): void {
    this.entries = this.entries.filter(({ atMs }) => this.nowMs() - atMs < EMPTY_MS);
  }

  private recall(token: Token): { entry: Entry<Node>; nodes: Node[] } | null {
    const nowMs = this.nowMs();
    for (const entry of this.entries) {
      const ageMs = nowMs - entry.atMs;
      if (ageMs >= (entry.sighting.nodes.length === 0 ? EMPTY_MS : USABLE_MS)) continue;
      const nodes = safeNodes(token, entry.sighting, this.guard.wanted);
      if (!nodes) continue;
      entry.isStale ||= ageMs >= FRESH_MS;
      return { entry, nodes };
    }
    return null;
  }

  private look(lane: number, token: Token, replaced: Entry<Node> | null): Promise<Node[]> {
    const running = guardedLookup(token, this.guard)
      .then(({ nodes, sighting }) => {
        const others = this.entries.filter((entry) => entry !== replaced).slice(0, MAX_SIGHTINGS - 1);
        this.entries = [{ sighting, atMs: this.nowMs(), isStale: false }, ...others];
        return nodes;
      })
      .finally(() => this.lanes.delete(lane));
    this.lanes.set(lane, running);
    return running;
  }
}

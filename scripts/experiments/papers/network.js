import { rank } from '../../../dist/src/pool/placement.js';
import { distinctHolders, stripeSites } from '../../../dist/src/scar/placement.js';
import { compareDistance, guardedLookup } from '../../../dist/stores/swarm/routing-guard.js';
import { times } from '../figures.js';

/** What a lookup in the DHT returns, and how many of those a swarm wants to be sure of. */
const RESULT_NODES = 20;
const WANTED_NODES = 16;

/** A swarm whose lookups are exact. `makeId` may confine it to one corner of a larger one. */
export class Network {
  constructor(size, chance, makeId = () => chance.bytes(32)) {
    this.chance = chance;
    this.nodes = times(size, makeId)
      .sort(Buffer.compare)
      .map((id, index) => ({ id, index }));
  }

  /** Narrows down to the smallest subtree around the point that has enough nodes. */
  nearest(point, count) {
    let [low, high] = [0, this.nodes.length];
    const isSet = (bytes, bit) => (bytes[bit >> 3] & (0x80 >> (bit & 7))) !== 0;
    for (let bit = 0; high - low > count; bit++) {
      let [split, end] = [low, high];
      while (split < end) {
        const middle = (split + end) >> 1;
        if (isSet(this.nodes[middle].id, bit)) end = middle;
        else split = middle + 1;
      }
      const half = isSet(point, bit) ? [split, high] : [low, split];
      if (half[1] - half[0] < count) break;
      [low, high] = half;
    }
    const near = this.nodes.slice(low, high);
    return near.sort((left, right) => compareDistance(point, left.id, right.id)).slice(0, count);
  }

  guarded(token, keptBits) {
    return guardedLookup(token, {
      lookup: async (target) => ({
        nodes: this.nearest(target, RESULT_NODES),
        whole: this.nodes.length < RESULT_NODES,
      }),
      randomBytes: (count) => this.chance.bytes(count),
      wanted: WANTED_NODES,
      keptBits,
    });
  }

  /** For each of `count` stripes, the indexes of its holders: by scarfs's rule, and by the papers' nearest node. */
  async placeStripes(count, n) {
    const stripes = [];
    for (let stripe = 0; stripe < count; stripe++) {
      const sites = stripeSites(this.chance.bytes(32), 0, { n, decoys: 0 });
      const rankings = await Promise.all(sites.map(async ({ link }) => (await this.guarded(link)).nodes));
      stripes.push({
        distinct: distinctHolders(rankings).map(({ index }) => index),
        nearest: rankings.map(([{ index }]) => index),
      });
    }
    return stripes;
  }
}

/** The same for a volume whose pool has stores of these weights. */
export function placeInPool(count, n, weights, chance) {
  const stores = weights.map((weight, index) => ({ name: chance.bytes(16), weight, index }));
  return times(count, () =>
    rank(chance.bytes(32), stores)
      .slice(0, n)
      .map(({ index }) => index),
  );
}

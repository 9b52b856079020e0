/**
 * Observers get the trace and the volume's settings, and nothing else. Each answers with a list of object
 * names that it holds equally likely.
 */
import { mean } from '../figures.js';

/** Gets that are closer than this belong to one burst. */
const BURST_GAP_MS = 20;
/** Puts that follow gets within this time, plus the wait for a batch, are taken for a move. */
const MOVE_GAP_MS = 100;

/** The items with the highest score. */
function best(items, scoreOf) {
  const scores = items.map(scoreOf);
  const top = scores.reduce((high, score) => Math.max(high, score), Number.NEGATIVE_INFINITY);
  return items.filter((_, index) => scores[index] >= top - 1e-9);
}

export class Observer {
  /** Runs of gets and batches of puts, in order. A batch that follows a run has it as its `source`. */
  #bursts = [];
  #burstsOf = new Map();
  #storeOf = new Map();
  #settings;

  /** `settings` holds k, n and the guards. */
  constructor(trace, settings) {
    this.#settings = settings;
    // Heads and anchors are asked for before they exist. Left in, they would be the most read objects.
    const pins = new Set(trace.filter(({ op }) => op === 'miss').map(({ name }) => name));
    const live = new Set();
    let lastGets;
    for (const event of trace) {
      const { op, name, store, atMs } = event;
      if (pins.has(name)) continue;
      if (op === 'delete') {
        live.delete(name);
        continue;
      }
      if (op === 'put') {
        live.add(name);
        this.#storeOf.set(name, store);
        this.#burstsOf.set(name, []);
      }
      if (!this.#continues(event)) this.#begin(event, lastGets);
      const burst = this.#bursts.at(-1);
      burst.names.push(name);
      burst.atMs = atMs;
      this.#burstsOf.get(name).push(burst);
      if (op === 'get') lastGets = burst;
    }
    /** The units that are in the stores at the end of the trace. */
    this.live = [...live];
    this.seen = [...this.#storeOf.keys()];
  }

  #continues({ op, atMs }) {
    const last = this.#bursts.at(-1);
    const { n, decoys, batchStripes } = this.#settings;
    if (last?.op !== op) return false;
    if (op === 'get') return atMs - last.atMs <= BURST_GAP_MS;
    return atMs === last.atMs && last.names.length < batchStripes * (n + decoys);
  }

  #begin({ op, atMs }, lastGets) {
    const isMove = op === 'put' && atMs - lastGets?.atMs <= MOVE_GAP_MS + this.#settings.batchWaitMs;
    const burst = { op, atMs, names: [], source: isMove ? lastGets : undefined, moves: [] };
    burst.source?.moves.push(burst);
    this.#bursts.push(burst);
  }

  wasFetched(name) {
    return this.#burstsOf.get(name).length > 1;
  }

  /** A unit of the most read file. */
  mostRead(followsMoves) {
    const reads = this.#bursts.filter(({ op, moves }) => op === 'get' && moves.length === 0);
    return this.#mostSuspect(reads, followsMoves);
  }

  /** The same, on the bet that what was read last is popular: the units of the last move. */
  newest() {
    const last = this.#bursts.findLast(({ moves }) => moves.length > 0);
    return last ? last.moves.flatMap(({ names }) => names) : this.live;
  }

  /** A unit of a file that has been read, and whose bytes would fill this many units. */
  ofSize(units, followsMoves) {
    const { k, decoys, mixStripes } = this.#settings;
    const reads = this.#bursts.filter(({ op, moves }) => op === 'get' && moves.length === 0);
    const unitsRead = ({ names }) => names.length / (1 + mixStripes) / (1 + decoys / k);
    // A tail in a pack may lie across two units.
    const fitting = best(reads, (burst) => -Math.abs(unitsRead(burst) - (Math.ceil(units) + 0.5)));
    return this.#mostSuspect(fitting, followsMoves);
  }

  /** Another unit of the same stripe: one on another store that was put and fetched with it most often. */
  mateOf(name) {
    const meetings = new Map();
    for (const { op, names } of this.#burstsOf.get(name)) {
      // The units of a stripe are always put together, so that counts for more than any number of gets.
      for (const other of names) meetings.set(other, (meetings.get(other) ?? 0) + (op === 'put' ? 1000 : 1));
    }
    const elsewhere = [...meetings.keys()].filter((other) => this.#storeOf.get(other) !== this.#storeOf.get(name));
    return best(elsewhere, (other) => meetings.get(other));
  }

  /** A unit of the stripe's next self: one of the batch that has the same place in the move as its get had. */
  successorOf(name) {
    const gets = this.#burstsOf.get(name).findLast(({ moves }) => moves.length > 0);
    return gets ? this.#batchAfter(gets, gets.names.indexOf(name)).names : this.live;
  }

  #batchAfter({ names, moves }, index) {
    let place = ((index + 0.5) / names.length) * moves.reduce((sum, batch) => sum + batch.names.length, 0);
    return moves.find((batch) => {
      place -= batch.names.length;
      return place < 0;
    });
  }

  /** The live units that were in most of these bursts. Followed, new units inherit the mean count of the old. */
  #mostSuspect(bursts, followsMoves) {
    const chosen = new Set(bursts);
    const counts = new Map();
    const countOf = (name) => counts.get(name) ?? 0;
    for (const burst of this.#bursts) {
      if (chosen.has(burst)) for (const name of burst.names) counts.set(name, countOf(name) + 1);
      if (!followsMoves || !burst.source) continue;
      const old = burst.source.names.filter((_, index) => this.#batchAfter(burst.source, index) === burst);
      const inherited = old.length > 0 ? mean(old.map(countOf)) : 0;
      for (const name of burst.names) counts.set(name, inherited);
    }
    return best(this.live, countOf);
  }
}

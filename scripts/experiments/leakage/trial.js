/** One seeded run: a workload on the real volume, and the observers' scores on its trace. */
import assert from 'node:assert/strict';
import { payloadBytes } from '../../../dist/src/codec/codec.js';
import { GUARDS } from '../../../dist/src/guards/settings.js';
import { mean, share, times } from '../figures.js';
import { Seeded } from '../seeded.js';
import { Observer } from './observers.js';
import { CODING, WatchedVolume } from './watched-volume.js';

export const LEVELS = {
  off: { guards: GUARDS.off, rekey: 'off' },
  'rekey-only': { guards: GUARDS.off, rekey: 'access' },
  standard: { guards: GUARDS.standard, rekey: 'access' },
  paranoid: { guards: GUARDS.paranoid, rekey: 'access' },
  widest: { guards: { ...GUARDS.paranoid, batchStripes: 64, mixStripes: 16 }, rekey: 'access' },
};

export const QUESTIONS = {
  frequency: 'Most read file: count gets',
  size: 'File of known size: match a burst of gets',
  group: "Group a stripe's units",
  link: 'Link a stripe to its moved self',
  frequencyBusy: 'Most read file, asked before the moves',
  frequencyFollowed: 'Most read file, following moves',
  frequencyNewest: 'Most read file, picking what moved last',
  sizeFollowed: 'File of known size, following moves',
  groupHindsight: 'Group units that have been fetched',
};

const FILES = 200;
const READS_PER_SESSION = 8;
const PAYLOAD_BYTES = payloadBytes(CODING.unitSizeBytes);
const SIZE_TARGETS = 3;
const SAMPLED_UNITS = 100;

/** In order of popularity. Sizes follow a Pareto law, so that the largest files stand out. */
function makeFiles(chance) {
  return times(FILES, (index) => {
    const units = Math.min(60, 1 / chance.fraction() ** 0.8);
    return { name: `file ${index}`, bytes: chance.bytes(Math.round(units * PAYLOAD_BYTES)), reads: 0 };
  });
}

/** Zipf's law with exponent 1. */
function pickFile(files, chance) {
  let rest = chance.fraction() * files.reduce((sum, _, rank) => sum + 1 / (rank + 1), 0);
  return files.find((_, rank) => {
    rest -= 1 / (rank + 1);
    return rest <= 0 || rank === files.length - 1;
  });
}

/** Keeps each answer's chance of being right, beside that of a blind pick among the same units. */
class Examiner {
  marks = Object.fromEntries(Object.keys(QUESTIONS).map((question) => [question, []]));

  constructor(watched, files, settings, chance) {
    Object.assign(this, { watched, files, settings, chance });
  }

  #mark(question, answer, field, isRight) {
    this.marks[question].push({ score: share(answer, isRight), chance: share(field, isRight) });
  }

  #markFile(question, answer, observer, file) {
    this.#mark(question, answer, observer.live, (name) => file.stripes.has(this.watched.truth.get(name)?.stripe));
  }

  get #mostRead() {
    return this.files.reduce((most, file) => (file.reads > most.reads ? file : most));
  }

  askWhileBusy() {
    const observer = new Observer(this.watched.trace, this.settings);
    this.#markFile('frequencyBusy', observer.mostRead(false), observer, this.#mostRead);
  }

  askAtRest() {
    const observer = new Observer(this.watched.trace, this.settings);
    this.#markFile('frequency', observer.mostRead(false), observer, this.#mostRead);
    this.#markFile('frequencyFollowed', observer.mostRead(true), observer, this.#mostRead);
    this.#markFile('frequencyNewest', observer.newest(), observer, this.#mostRead);
    const largest = this.files.filter(({ reads }) => reads > 0).sort((a, b) => b.bytes.length - a.bytes.length);
    for (const file of largest.slice(0, SIZE_TARGETS)) {
      const units = file.bytes.length / PAYLOAD_BYTES;
      this.#markFile('size', observer.ofSize(units, false), observer, file);
      this.#markFile('sizeFollowed', observer.ofSize(units, true), observer, file);
    }
  }

  askOfStripes() {
    const { truth, trace } = this.watched;
    const observer = new Observer(trace, this.settings);
    const sample = (names) =>
      this.chance.sample(
        names.filter((name) => truth.has(name)),
        SAMPLED_UNITS,
      );
    const fetched = observer.seen.filter((name) => observer.wasFetched(name));
    for (const [question, names, field] of [
      ['group', observer.live, observer.live],
      ['groupHindsight', fetched, observer.seen],
    ]) {
      for (const name of sample(names)) {
        const isMate = (other) => other !== name && truth.get(other)?.draw === truth.get(name).draw;
        this.#mark(question, observer.mateOf(name), field, isMate);
      }
    }
    const [lastDraws, nextDraws] = [new Map(), new Map()];
    for (const { stripe, draw, link } of truth.values()) {
      if (link > 0) continue;
      nextDraws.set(lastDraws.get(stripe), draw);
      lastDraws.set(stripe, draw);
    }
    const { n, decoys } = this.settings;
    for (const name of sample(fetched.filter((one) => truth.has(one) && nextDraws.has(truth.get(one).draw)))) {
      const isNext = (other) => truth.get(other)?.draw === nextDraws.get(truth.get(name).draw);
      // The next self may have moved on by now, so chance is one stripe's share of the stores.
      this.marks.link.push({
        score: share(observer.successorOf(name), isNext),
        chance: (n + decoys) / observer.live.length,
      });
    }
  }
}

/**
 * Copies the files in, then reads them in sessions. Each is followed by a pause in which what was read moves.
 * The cache, which would hide nearly every read, is emptied before and after each. The observers are asked in the second
 * half. Returns `{score, chance}` for each question that arose, and the units moved per read.
 */
export async function runTrial({ guards, rekey }, seed, sessions) {
  const chance = new Seeded(`workload ${seed}`);
  const files = makeFiles(chance);
  const watched = new WatchedVolume(`volume ${seed}`);
  const examiner = new Examiner(watched, files, { ...CODING, ...guards }, new Seeded(`examiner ${seed}`));
  try {
    await watched.create();
    await watched.open({ guards, rekey });
    for (const { name, bytes } of files) await watched.write(name, bytes);
    await watched.sync();
    for (const file of files) file.stripes = new Set(await watched.stripesOf(file.name));
    const written = watched.trace.length;
    for (let session = 0; session < sessions; session++) {
      for (let read = 0; read < READS_PER_SESSION; read++) {
        const file = pickFile(files, chance);
        await watched.world.elapse(1000 + chance.below(6000));
        watched.volume.parts.cache.drop();
        assert.ok((await watched.read(file.name)).equals(file.bytes), `${file.name} came back changed`);
        // Or the move would fetch nothing, and the observers know a move by its gets.
        watched.volume.parts.cache.drop();
        file.reads++;
      }
      const asks = 2 * (session + 1) > sessions;
      if (asks) examiner.askWhileBusy();
      await watched.world.elapse(100_000 + chance.below(20_000));
      if (asks) examiner.askAtRest();
    }
    examiner.askOfStripes();
    const asked = Object.entries(examiner.marks).filter(([, marks]) => marks.length > 0);
    const average = (marks) => ({
      score: mean(marks.map((one) => one.score)),
      chance: mean(marks.map((one) => one.chance)),
    });
    const transfers = watched.trace.slice(written).filter(({ op }) => op === 'get' || op === 'put').length;
    return {
      scores: Object.fromEntries(asked.map(([question, marks]) => [question, average(marks)])),
      unitsPerRead: transfers / (sessions * READS_PER_SESSION),
    };
  } finally {
    await watched.destroy();
  }
}

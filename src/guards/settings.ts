/** What is done to blur the pattern of requests that the stores see. */
export interface GuardSettings {
  /** The units of this many stripes are put in one shuffled batch. */
  readonly batchStripes: number;
  /** The longest a stripe waits for its batch to fill. */
  readonly batchWaitMs: number;
  /** A delete waits a random time of up to this long. */
  readonly deleteDelayMs: number;
  /** Decoy units added to each stripe. */
  readonly decoys: number;
  /** Other stripes fetched along with each one that a reader needs. They move as it does. */
  readonly mixStripes: number;
  /** Stripes an hour that are read and moved for nobody. */
  readonly coverPerHour: number;
}

const off: GuardSettings = {
  batchStripes: 1,
  batchWaitMs: 0,
  deleteDelayMs: 0,
  decoys: 0,
  mixStripes: 0,
  coverPerHour: 0,
};
const standard: GuardSettings = { ...off, batchStripes: 8, batchWaitMs: 500, deleteDelayMs: 25_000 };
const paranoid: GuardSettings = { ...standard, batchStripes: 16, decoys: 2, mixStripes: 3, coverPerHour: 360 };

export const GUARDS = { off, standard, paranoid } as const;

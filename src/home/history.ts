import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const FILE_NAME = 'history';

/** By holder: the stripe that the next sampled scrub begins with, and the last of its round. */
export type SamplePlaces = Readonly<Record<string, readonly [next: number, endOfRound: number]>>;

/** What a home notes of its own past. It holds no secret, so it can be read without the passphrase. */
export interface History {
  /** When a sync last found everything in the pool. */
  syncMs?: number;
  /** When a scrub last checked every unit. */
  scrubMs?: number;
  samplePlaces?: SamplePlaces;
  /** From a scrub that leaves damage behind until a whole one finds none. A key-list may lose its note of where. */
  hasDamage?: boolean;
  /** The health of which the user's alert command was last told. */
  health?: string;
}

/** What is missing or damaged is taken as never having happened. */
export function readHistory(home: string): History {
  try {
    const { syncMs, scrubMs, samplePlaces, hasDamage, health } = JSON.parse(
      readFileSync(join(home, FILE_NAME), 'utf8'),
    ) as History;
    const time = (value: unknown): number | undefined => (Number.isSafeInteger(value) ? (value as number) : undefined);
    const places = Object.entries(samplePlaces ?? {}).filter(
      ([, ids]) => Array.isArray(ids) && ids.length === 2 && ids.every(Number.isSafeInteger),
    );
    return {
      syncMs: time(syncMs),
      scrubMs: time(scrubMs),
      samplePlaces: places.length > 0 ? Object.fromEntries(places) : undefined,
      hasDamage: hasDamage === true || undefined,
      health: typeof health === 'string' ? health : undefined,
    };
  } catch {
    return {};
  }
}

export function noteHistory(home: string, news: History): void {
  const path = join(home, FILE_NAME);
  try {
    writeFileSync(`${path}.new`, JSON.stringify({ ...readHistory(home), ...news }), { mode: 0o600 });
    renameSync(`${path}.new`, path);
  } catch {
    // A home that is full must still sync, or nothing could be deleted.
  }
}

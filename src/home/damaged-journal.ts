import { copyFileSync, existsSync, linkSync, mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { NONCE_BYTES, seal } from '../codec/box.js';
import { homeFileKey, segmentTag } from '../codec/keys.js';
import type { SegmentRow } from '../keylist/keylist.js';
import type { World } from '../world.js';
import type { Home } from './home.js';
import { DAMAGED_JOURNAL } from './home.js';

/**
 * Keeps a damaged segment of the journal in a folder of its own in the home, with its key sealed beside it. Returns
 * that folder, or null if the segment was kept before or the disk refuses.
 */
export function keepDamagedSegment(
  home: Home,
  masterKey: Buffer,
  world: World,
  segment: SegmentRow,
  path: string,
): string | null {
  const folder = join(home.folder, DAMAGED_JOURNAL);
  const kept = join(folder, `${segment.number}-${segmentTag(segment.key)}`);
  if (existsSync(kept)) return null;
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    linkSync(path, kept);
    writeFileSync(`${kept}.key`, seal(homeFileKey(masterKey), world.randomBytes(NONCE_BYTES), segment.key), {
      mode: 0o600,
    });
    return folder;
  } catch {
    return null;
  }
}

/** Keeps segments whose keys the key-list has lost, and its log, which may still hold them. Null if the disk refuses. */
export function keepUnknownSegments(home: Home, paths: readonly string[]): string | null {
  const [folder, log] = [join(home.folder, DAMAGED_JOURNAL), `${home.keyListPath}-wal`];
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    const kept = mkdtempSync(join(folder, 'unknown-'));
    // Not linked, since the next segment may be written over one of them.
    for (const path of [...paths, log].filter(existsSync)) copyFileSync(path, join(kept, basename(path)));
    return folder;
  } catch {
    return null;
  }
}

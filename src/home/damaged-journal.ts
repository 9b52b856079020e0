import { existsSync, linkSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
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

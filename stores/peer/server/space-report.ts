import { readdir } from 'node:fs/promises';
import { tolerate } from '../../directory/disk.js';
import { measureUsage } from './guest-space.js';
import { readInvitations, SWARM_SPACE, spaceFolder } from './invitations.js';
import { measureKept } from './kept.js';
import { requireSettings } from './settings.js';

export interface SpaceReport {
  name: string;
  state: 'invited' | 'revoked' | 'swarm';
  usedBytes: number;
  /** The part of that which is kept of deleted and replaced units. */
  keptBytes: number;
  /** Null once revoked, and what is kept then stays. */
  keepDeletedMs: number | null;
  /** Null once revoked. */
  quotaBytes: number | null;
}

/** Read from the disk, whether or not the peer runs. Holds no secret. */
export async function reportSpaces(dir: string): Promise<SpaceReport[]> {
  const settings = await requireSettings(dir);
  const known = new Map<string, Pick<SpaceReport, 'state' | 'quotaBytes' | 'keepDeletedMs'>>();
  const entries = await readdir(spaceFolder(dir, ''), { withFileTypes: true }).catch(tolerate('ENOENT'));
  for (const entry of entries ?? [])
    if (entry.isDirectory()) known.set(entry.name, { state: 'revoked', quotaBytes: null, keepDeletedMs: null });
  if (settings.swarm)
    known.set(SWARM_SPACE, { state: 'swarm', quotaBytes: settings.quotaBytes, keepDeletedMs: settings.keepDeletedMs });
  for (const { name, quotaBytes, keepDeletedMs } of await readInvitations(dir)) {
    known.set(name, {
      state: 'invited',
      quotaBytes: Math.min(quotaBytes ?? settings.quotaBytes, settings.quotaBytes),
      keepDeletedMs: keepDeletedMs ?? settings.keepDeletedMs,
    });
  }
  const reports: SpaceReport[] = [];
  for (const [name, facts] of known) {
    const keptBytes = await measureKept(spaceFolder(dir, name));
    reports.push({ name, ...facts, usedBytes: keptBytes + (await measureUsage(spaceFolder(dir, name))), keptBytes });
  }
  return reports.sort((left, right) => (left.name < right.name ? -1 : 1));
}

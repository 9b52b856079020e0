import { existsSync } from 'node:fs';
import { maskSecrets, REMOTE_ADVICE } from '../../../stores/address.js';
import { ScarfsError } from '../../errors.js';

/** Each matches as much as would become the outermost folder. */
const REMOTE_FORMS = [
  // rclone, restic, borg, scp and rsync; a Windows drive.
  /^[^/]*:[^/]*/,
  // An ssh login.
  /^[\w.-]+@(?:[a-z][\w.-]*|\d+(?:\.\d+){3})(?=\/|$)/i,
  // A Windows share, either way round.
  /^(?:\\\\|\/\/)[^/]+/,
];

/** What other tools take for another machine must not become a folder on this one. */
export function refuseRemoteAddress(path: string): void {
  const outermost = REMOTE_FORMS.map((form) => form.exec(path)?.[0]).find(Boolean);
  if (outermost === undefined || existsSync(outermost)) return;
  throw new ScarfsError(
    'usage',
    `${maskSecrets(path)} looks like another tool's remote address, which scarfs cannot reach. ${REMOTE_ADVICE}`,
  );
}

import { existsSync } from 'node:fs';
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
  const mayHoldSecret = /:.*@|=/s.test(path);
  throw new ScarfsError(
    'usage',
    `${mayHoldSecret ? "A store's address" : path} looks like another tool's remote address, which scarfs cannot ` +
      'reach. Mount that place (with rclone mount, sshfs or the like) and give its folder, or give an s3:// or ' +
      'peer:// address. For a new local folder of that name, begin it with ./',
  );
}

/** Messages are our own. rclone's may hold a URL with its password, or whatever a server said. */
import { faultOf, type StoreError, type StoreFault } from '../store.js';
import { locationOf, type RcloneAddress } from './rclone-address.js';

export type Action = 'start' | 'read' | 'write' | 'delete' | 'list';

/** Reasons that stand in for rclone's. */
export const NOT_INSTALLED = 'scarfs: no program';
export const NO_ANSWER = 'scarfs: timeout';
export const IS_A_FILE = 'scarfs: the path is a file';

const THROTTLED = /too[ _]many[ _](requests|write)|rate ?limit|activityLimit|slow ?down|throttl|503 Service/i;
const CAPPED = /cap[ _]exceeded|download ?quota|daily ?limit|bandwidth limit/i;
const FULL = /no space left|quota|insufficient[ _](storage|space)|storage[ _]cap|not enough (free )?space/i;
const BAD_LOGIN =
  /unable to authenticate|unauthori[sz]ed|invalid_grant|token (has )?expired|empty token|expired_access/i;
const DENIED = /permission denied|forbidden|access ?denied|read[- ]only|not permitted|insufficient\w*permission/i;

/** The first that fits counts. */
const LASTING: readonly [RegExp, string][] = [
  [
    new RegExp(NOT_INSTALLED),
    'needs the program rclone, which is not on the PATH. Install it, with `apt install rclone` or from rclone.org',
  ],
  [new RegExp(IS_A_FILE), 'is a file. Name a folder'],
  [
    /didn't find section in config file/,
    "names a remote that is not in this user's rclone configuration. Add it with `rclone config`, or set RCLONE_CONFIG",
  ],
  [
    /decrypt configuration|password command/i,
    "needs rclone's configuration, which is encrypted. Set RCLONE_PASSWORD_COMMAND or RCLONE_CONFIG_PASS",
  ],
  [/unknown (flag|command)/, 'needs a newer rclone. Install version 1.60 or later'],
  [/knownhosts:|x509:/, "has a host key or a certificate that cannot be trusted. Check the remote's settings"],
  [BAD_LOGIN, "refuses the remote's login. Renew it with `rclone config`"],
];

function explain(reason: string, action: Action, wayOut: string): [StoreFault, string] {
  const lasting = LASTING.find(([pattern]) => pattern.test(reason));
  if (lasting) return ['refused', lasting[1]];
  if (THROTTLED.test(reason)) return ['unavailable', 'asks for fewer requests. Try again later'];
  if (action === 'write' && FULL.test(reason) && !/daily/i.test(reason)) {
    return ['full', 'is full or over its quota. Free some space, or raise the quota'];
  }
  if (CAPPED.test(reason)) return ['unavailable', "has reached one of its provider's caps. Raise it, or try later"];
  // SFTP has no word for a full disk.
  if (action === 'write' && reason.includes('SSH_FX_FAILURE')) {
    return ['full', 'fails to write, and is probably full or over its quota. Check its disk'];
  }
  if (DENIED.test(reason)) {
    const fault = action === 'write' || action === 'delete' ? 'read-only' : 'refused';
    return [fault, `does not let this login ${action === 'start' ? 'in' : action}. Correct its permissions`];
  }
  if (/timeout|timed out/i.test(reason)) return ['unavailable', `did not answer in time. ${wayOut}`];
  if (/dial tcp|connection (refused|reset|lost)|no such host|broken pipe|EOF/.test(reason)) {
    return ['unavailable', `cannot be reached. ${wayOut}`];
  }
  // Some WebDAV servers give no reason.
  if (action === 'write') return ['unavailable', `failed to write, and may be full. ${wayOut}`];
  return ['unavailable', `${action === 'start' ? 'cannot be opened by rclone' : `failed to ${action}`}. ${wayOut}`];
}

export function rcloneError(address: RcloneAddress, action: Action, reason: string): StoreError {
  // A folder may be called anything, such as "quota".
  const words = reason.replace(/"[^"]*"|\S*\/[0-9a-f]{64}|\S*\/label/g, '').replace(`/${address.path}/`, '');
  const location = locationOf(address);
  const [fault, what] = explain(words, action, 'Check the server and the network; `rclone lsd` on it shows more');
  const error = faultOf(fault, `The store rclone:${location}`, `${what}.`);
  return fault === 'unavailable' && THROTTLED.test(words) ? Object.assign(error, { retryAfterMs: 0 }) : error;
}

export function isAbsence(reason: string): boolean {
  return reason === 'object not found';
}

export function isDenial(reason: string): boolean {
  return /permission denied/i.test(reason) && !/dial tcp/.test(reason);
}

export function isNoFile(reason: string): boolean {
  return /is a directory not a file|is not a regular file/.test(reason);
}

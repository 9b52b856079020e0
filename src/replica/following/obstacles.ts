/** What a follower tells the user when it is behind the pool. */

import { isKind, messageOf, ScarfsError } from '../../errors.js';

const CANNOT = 'This home cannot follow the writer';
const MOUNT_AGAIN = 'Unmount and mount again, or run the command again';

export const NEW_KEY =
  `${CANNOT}, which has changed the master key. ${MOUNT_AGAIN}. ` +
  'If the passphrase has changed too, use `scarfs recover` with the new one and a new --home.';

export const NO_TRACE =
  `${CANNOT}: the stores show nothing under its keys. ` +
  'If the passphrase and the recovery key have changed, use `scarfs recover` with a new one and a new --home.';

export const FORKED =
  `${CANNOT}, which has gone on from an older state and lacks changes that this home has. ` +
  '`scarfs recover` with a new --home gives that state.';

export const BYPASSED =
  `${CANNOT}, which has taken over through other addresses that may be copies of this home's stores. ` +
  `${MOUNT_AGAIN}, with all stores there.`;

export const UNSAVED = `${CANNOT}, since it has changes of its own that were not synced. ${MOUNT_AGAIN}: that sets them aside, if the newer state can be fetched.`;

export const OUT_OF_SIGHT = `${CANNOT} just now: a store that showed a newer state no longer does. Bring stores back.`;

/** `trouble` is what is wrong with the stores. */
export function describeSetback(error: unknown, trouble: string): string {
  const why = error instanceof Error && !(error instanceof ScarfsError) ? error.stack : messageOf(error);
  const advice = isKind(error, 'unreadable') && trouble ? ` Bring stores back (${trouble}).` : '';
  return `${CANNOT} just now, and will try again. ${why}${advice}`;
}

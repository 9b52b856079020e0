import type { MountFlag } from '../../../mount/driver.js';
import { ScarfsError } from '../../errors.js';

/** Each flag, and the option that takes it back. scripts/system/mount.scarfs must know every option named here. */
const OPPOSITES = new Map<MountFlag | 'ro', string | null>([
  ['ro', 'rw'],
  ['nosuid', 'suid'],
  ['nodev', 'dev'],
  ['noexec', 'exec'],
  ['nodiratime', 'diratime'],
  ['nosymfollow', 'symfollow'],
  ['sync', 'async'],
  ['dirsync', null],
]);
const IMPLIED = new Map<string, readonly MountFlag[]>([
  ['user', ['nosuid', 'nodev', 'noexec']],
  ['users', ['nosuid', 'nodev', 'noexec']],
  ['owner', ['nosuid', 'nodev']],
  ['group', ['nosuid', 'nodev']],
]);
/** These are for mount(8) itself, or about what the drive does not do: it never changes an atime, for one. */
const WITHOUT_EFFECT =
  /^(defaults|nofail|_netdev|silent|loud|no(users?|owner|group)|(no)?(auto|(rel|strict)?atime|lazytime|iversion|mand))$/;
const NOTES = /^([xX]-|(comment|u?helper|user)=|comment$)/;
const SELINUX_CONTEXT = /^(fs|def|root)?context=("[^"]+"|[^"]+)$/;

/** What a list of mount(8)'s general options comes to. A later one overrides an earlier. */
export function parseGeneralOptions(list: string): (MountFlag | 'ro')[] {
  const flags = new Set<MountFlag | 'ro'>();
  for (const option of list.match(/("[^"]*"|[^,])+/g) ?? []) {
    const [flag] = [...OPPOSITES].find((pair) => pair.includes(option)) ?? [];
    if (flag === option) flags.add(flag);
    else if (flag) flags.delete(flag);
    else if (IMPLIED.has(option)) for (const implied of IMPLIED.get(option) ?? []) flags.add(implied);
    else if (SELINUX_CONTEXT.test(option)) flags.add(option as MountFlag);
    else if (!WITHOUT_EFFECT.test(option) && !NOTES.test(option)) {
      const advice = 'Give options such as noexec,nosuid here, and those of "scarfs mount --help" as flags.';
      throw new ScarfsError('usage', `${option} is not one of mount(8)'s general options. ${advice}`);
    }
  }
  return [...flags];
}

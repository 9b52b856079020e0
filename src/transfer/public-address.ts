import { isRcloneAddress } from '../../stores/rclone/rclone-address.js';

const WITHOUT_SECRET = /^(s3|table):\/\//i;

/**
 * An address as a stranger may see it, or null if it is a secret in itself or of an unknown kind. The
 * name of a profile is dropped: it belongs to one machine, and must not choose another's credentials.
 */
export function publicAddress(address: string): string | null {
  if (address.startsWith('/') || isRcloneAddress(address)) return address;
  const kind = WITHOUT_SECRET.exec(address)?.[1]?.toLowerCase();
  if (kind !== 's3') return kind ? address : null;
  const [place = '', ...query] = address.split('?');
  const options = query
    .join('?')
    .split('&')
    .filter((option) => option !== '' && !new URLSearchParams(option).has('profile'));
  return options.length > 0 ? `${place}?${options.join('&')}` : place;
}

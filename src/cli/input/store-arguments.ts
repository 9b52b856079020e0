import { absoluteAddress, displayAddress, kindOf } from '../../../stores/address.js';
import { peerAddressIn } from '../../../stores/peer/pasted-address.js';
import { parsePeerAddress } from '../../../stores/peer/peer-address.js';
import { parseBucketAddress } from '../../../stores/s3/bucket-address.js';
import type { StoreSpec } from '../../../stores/store.js';
import { bareValue } from '../../../stores/text.js';
import { ScarfsError } from '../../errors.js';
import { asUsage } from '../output/failure.js';
import { warn } from '../output/terminal.js';
import { refuseRemoteAddress } from '../places/remote-address.js';
import { askHidden } from './secrets/prompt.js';
import { savedInvitation } from './secrets/saved-invitation.js';

export const STORE_HELP =
  'a folder; an s3://, peer://, swarm://, table:// or rclone:REMOTE:PATH address; or a file, or - for standard input, that holds an invitation';

/** The address as it means the same from any working directory. */
export function parseAddress(argument: string): string {
  asUsage(() => kindOf(argument));
  return asUsage(() => absoluteAddress(argument));
}

/** For an address that is to be opened, and so cannot lack its secret as the name of a known store may. */
export async function parseWholeAddress(argument: string): Promise<string> {
  const pasted = asUsage(() => peerAddressIn(argument, ['swarm', 'peer']));
  const address = parseAddress(pasted ?? (await savedInvitation(argument)) ?? argument);
  const kind = kindOf(address);
  if (kind === 'directory') refuseRemoteAddress(argument);
  if (kind === 's3') asUsage(() => parseBucketAddress(address));
  if (kind === 'peer') asUsage(() => parsePeerAddress(address, ['peer']));
  if (kind === 'swarm') {
    const { parseSwarmAddress } = await import('../../../stores/swarm/membership.js');
    asUsage(() => parseSwarmAddress(address, ['swarm']));
  }
  return address;
}

/**
 * From the environment or a profile, else from a prompt. Undefined for a kind that has none. `knownProfile` is for an
 * address that is shown without its options.
 */
export async function credentialsFor(address: string, knownProfile?: string): Promise<StoreSpec['credentials']> {
  if (kindOf(address) !== 's3') return undefined;
  const { findS3Credentials } = await import('../../../stores/s3/credentials.js');
  const named = asUsage(() => parseBucketAddress(address)).profile ?? knownProfile;
  const profile = named ?? process.env.AWS_PROFILE;
  const found = await findS3Credentials(address, process.env, named);
  if (found) return { ...found };
  const shown = displayAddress(address);
  const cause = profile ? `The AWS profile "${profile}" is missing or holds no key. ` : '';
  const remedy = profile
    ? 'Put them under that name in ~/.aws/credentials, or name another profile.'
    : 'Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.';
  const advice = `${cause}${shown} needs credentials. ${remedy}`;
  const accessKeyId = bareValue(await askHidden(`${cause}Access key id for ${shown}: `, advice));
  const secretAccessKey = bareValue(await askHidden('Secret access key: ', advice));
  if (accessKeyId === '' || secretAccessKey === '') throw new ScarfsError('usage', advice);
  return { accessKeyId, secretAccessKey };
}

/** For credentials that a volume is to keep. */
export function warnOfExpiry({ address, credentials }: StoreSpec): void {
  if (!credentials?.sessionToken) return;
  warn(
    `The key for ${displayAddress(address)} has a session token, which expires, usually within hours. The store is ` +
      'offline from then on. Give it a lasting key with "scarfs store set STORE --credentials".',
  );
}

/** Turns STORE arguments into what opens them. */
export async function storeSpecs(args: readonly string[]): Promise<StoreSpec[]> {
  const specs: StoreSpec[] = [];
  for (const address of await Promise.all(args.map(parseWholeAddress))) {
    const credentials = await credentialsFor(address);
    specs.push(credentials ? { address, credentials } : { address });
  }
  return specs;
}

import { absoluteAddress, displayAddress, kindOf } from '../../stores/address.js';
import type { StoreSpec } from '../../stores/store.js';
import { messageOf, ScarfsError } from '../errors.js';
import { askHidden } from './prompt.js';

export const STORE_HELP = 'a folder, or an s3://, peer://, swarm:// or table:// address';

/** The address as it means the same from any working directory. */
export function parseAddress(argument: string): string {
  try {
    kindOf(argument);
    return absoluteAddress(argument);
  } catch (error) {
    throw new ScarfsError('usage', messageOf(error));
  }
}

/** From the environment or a profile, else from a prompt. Undefined for a kind that has none. */
export async function credentialsFor(address: string): Promise<StoreSpec['credentials']> {
  if (kindOf(address) !== 's3') return undefined;
  const { findS3Credentials } = await import('../../stores/s3/credentials.js');
  const found = await findS3Credentials(address, process.env);
  if (found) return { ...found };
  const shown = displayAddress(address);
  const advice = `${shown} needs credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.`;
  const accessKeyId = (await askHidden(`Access key id for ${shown}: `, advice)).trim();
  const secretAccessKey = (await askHidden('Secret access key: ', advice)).trim();
  if (accessKeyId === '' || secretAccessKey === '') throw new ScarfsError('usage', advice);
  return { accessKeyId, secretAccessKey };
}

/** Turns STORE arguments into what opens them. */
export async function storeSpecs(args: readonly string[]): Promise<StoreSpec[]> {
  const specs: StoreSpec[] = [];
  for (const address of args.map(parseAddress)) {
    const credentials = await credentialsFor(address);
    specs.push(credentials ? { address, credentials } : { address });
  }
  return specs;
}

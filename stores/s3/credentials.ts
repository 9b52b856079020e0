import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { StoreError } from '../store.js';
import { parseBucketAddress } from './bucket-address.js';

type Environment = Readonly<Record<string, string | undefined>>;

function credentialsOf(
  accessKeyId: string | undefined,
  secretAccessKey: string | undefined,
  sessionToken: string | undefined,
): Record<string, string> | null {
  if (!accessKeyId || !secretAccessKey) return null;
  return { accessKeyId, secretAccessKey, ...(sessionToken && { sessionToken }) };
}

async function readProfile(path: string, headings: readonly string[]): Promise<Record<string, string> | null> {
  const text = await readFile(path, 'utf8').catch(({ code }: NodeJS.ErrnoException) => {
    if (code === 'ENOENT' || code === 'ENOTDIR') return '';
    throw new StoreError('refused', `${path} cannot be read (${code}). Correct it, or use the AWS variables.`);
  });
  const values = new Map<string, string>();
  let inProfile = false;
  for (const line of text.split(/\r?\n/).map((raw) => raw.replace(/(^|\s)[#;].*/, '').trim())) {
    const heading = /^\[(.*)\]$/.exec(line)?.[1];
    if (heading !== undefined) inProfile = headings.includes(heading.trim().replace(/\s+/, ' '));
    const [, name, value] = /^(\w+)\s*=\s*(.*)$/.exec(line) ?? [];
    if (inProfile && name && value) values.set(name.toLowerCase(), value);
  }
  return credentialsOf(
    values.get('aws_access_key_id'),
    values.get('aws_secret_access_key'),
    values.get('aws_session_token'),
  );
}

/**
 * The keys for an S3 address: `accessKeyId`, `secretAccessKey` and perhaps `sessionToken`. A profile named
 * in the address comes before the AWS variables, so that stores can differ. Asks no service.
 */
export async function findS3Credentials(address: string, env: Environment): Promise<Record<string, string> | null> {
  const named = parseBucketAddress(address).profile;
  const fromVariables = credentialsOf(env.AWS_ACCESS_KEY_ID, env.AWS_SECRET_ACCESS_KEY, env.AWS_SESSION_TOKEN);
  if (named === null && fromVariables) return fromVariables;
  const profile = named ?? (env.AWS_PROFILE || 'default');
  const folder = join(env.HOME || homedir(), '.aws');
  return (
    (await readProfile(env.AWS_SHARED_CREDENTIALS_FILE || join(folder, 'credentials'), [profile])) ??
    (await readProfile(env.AWS_CONFIG_FILE || join(folder, 'config'), [profile, `profile ${profile}`]))
  );
}

import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { StoreError } from '../store.js';
import { bareValue, decodeText, linesOf, OPENING_QUOTE, QUOTED } from '../text.js';
import { parseBucketAddress } from './bucket-address.js';

type Environment = Readonly<Record<string, string | undefined>>;

const KEY_NAMES = ['aws_access_key_id', 'aws_secret_access_key', 'aws_session_token'];

/** Takes the values of `KEY_NAMES`. */
function credentialsOf(values: readonly (string | undefined)[]): Record<string, string> | null {
  const [accessKeyId, secretAccessKey, sessionToken] = values.map((value) => value && bareValue(value));
  if (!accessKeyId || !secretAccessKey) return null;
  return { accessKeyId, secretAccessKey, ...(sessionToken && { sessionToken }) };
}

/** Keeps the quotes around it, inside which nothing is a comment. */
function withoutComment(text: string): string {
  const quoted = QUOTED.exec(text)?.[0] ?? '';
  return (quoted + text.slice(quoted.length).replace(/\s[#;].*/, '')).trim();
}

/** The values of `KEY_NAMES`. */
async function readProfile(path: string, headings: readonly string[]): Promise<(string | undefined)[]> {
  const bytes = await readFile(path).catch(({ code }: NodeJS.ErrnoException) => {
    if (code === 'ENOENT' || code === 'ENOTDIR') return Buffer.alloc(0);
    throw new StoreError('refused', `${path} cannot be read (${code}). Correct it, or use the AWS variables.`);
  });
  const values = new Map<string, string>();
  let [inProfile, followsKey] = [false, false];
  for (const [index, line] of linesOf(decodeText(bytes)).map(bareValue).entries()) {
    const refusal = (problem: string): StoreError =>
      new StoreError('refused', `Line ${index + 1} of ${path} ${problem}`);
    if (followsKey && /^[\w+/]+$/.test(line)) throw refusal('seems to continue a key. Put each key on one line.');
    const heading = /^\[(.*)\]$/.exec(withoutComment(line))?.[1];
    if (heading !== undefined) inProfile = headings.includes(heading.replace(/["']/g, '').trim().replace(/\s+/, ' '));
    const [, name = '', rest = ''] = /^(?:export\s+)?(\w+)\s*[=:](.*)$/.exec(line) ?? [];
    const value = /^\s+[#;]/.test(rest) ? '' : withoutComment(rest.trim());
    followsKey = inProfile && KEY_NAMES.includes(name.toLowerCase());
    if (!followsKey || value === '') continue;
    if (OPENING_QUOTE.test(value) && QUOTED.exec(value)?.[0] !== value)
      throw refusal(
        'has a stray quote. Remove it or, if it is a part of the key, put the key in quotes of the other kind.',
      );
    if (name.toLowerCase() === KEY_NAMES[0] && /\P{ASCII}/u.test(bareValue(value)))
      throw refusal('has a letter that is not ASCII in its key id. Copy the id again.');
    values.set(name.toLowerCase(), value);
  }
  return KEY_NAMES.map((name) => values.get(name));
}

/**
 * The keys for an S3 address: `accessKeyId`, `secretAccessKey` and perhaps `sessionToken`. A profile named
 * in the address comes before the AWS variables, so that stores can differ. Asks no service.
 */
export async function findS3Credentials(
  address: string,
  env: Environment,
  named = parseBucketAddress(address).profile,
): Promise<Record<string, string> | null> {
  const fromVariables = credentialsOf(KEY_NAMES.map((name) => env[name.toUpperCase()]));
  if (named === null && fromVariables) return fromVariables;
  const profile = named ?? (env.AWS_PROFILE || 'default');
  const folder = join(env.HOME || homedir(), '.aws');
  const files: [string, string[]][] = [
    [env.AWS_SHARED_CREDENTIALS_FILE || join(folder, 'credentials'), [profile]],
    [env.AWS_CONFIG_FILE || join(folder, 'config'), [profile, `profile ${profile}`]],
  ];
  let half: string | undefined;
  for (const [path, headings] of files) {
    const values = await readProfile(path, headings);
    const credentials = credentialsOf(values);
    if (credentials) return credentials;
    if (values.some(Boolean)) half ??= `The profile "${profile}" in ${path} has no ${KEY_NAMES[values[0] ? 1 : 0]}.`;
  }
  if (half === undefined) return null;
  throw new StoreError('refused', `${half} Add it, or name another profile.`);
}

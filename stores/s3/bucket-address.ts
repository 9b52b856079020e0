import { StoreError } from '../store.js';

const OPTIONS = ['endpoint', 'region', 'pathStyle', 'profile', 'timeout'];
const DEFAULT_TIMEOUT_S = 30;
const MAX_TIMEOUT_S = 3600;

export interface BucketAddress {
  readonly bucket: string;
  /** Empty, or ends in a slash. */
  readonly prefix: string;
  readonly endpoint: URL;
  readonly region: string;
  readonly pathStyle: boolean;
  readonly profile: string | null;
  /** How long a request may go without any progress. */
  readonly timeoutMs: number;
}

/** Never quotes the address, in case somebody has put a secret in it. */
function refuse(what: string): never {
  throw new StoreError('refused', `The S3 address ${what}.`);
}

function parseOptions(query: string): URLSearchParams {
  const options = new URLSearchParams(query);
  for (const name of options.keys()) {
    if (!OPTIONS.includes(name)) refuse(`has an unknown option. The options are ${OPTIONS.join(', ')}`);
    if (options.getAll(name).length > 1 || options.get(name) === '') refuse(`needs exactly one value for ${name}`);
  }
  return options;
}

function parsePrefix(path: string): string {
  let parts: string[];
  try {
    parts = decodeURIComponent(path).split('/').filter(Boolean);
  } catch {
    return refuse('has a stray % in its prefix. Write it as %25');
  }
  if (parts.some((part) => /^\.\.?$|\p{Cc}/u.test(part))) refuse('has ".", ".." or a control character in its prefix');
  return parts.map((part) => `${part}/`).join('');
}

function parseEndpoint(text: string): URL {
  const withScheme = text.includes('://') ? text : `https://${text}`;
  const url = URL.canParse(withScheme) ? new URL(withScheme) : null;
  if (!url || !['http:', 'https:'].includes(url.protocol) || url.href !== `${url.origin}/`) {
    refuse('has a bad endpoint. Write it as https://HOST or https://HOST:PORT, with nothing after it');
  }
  return url;
}

/** Most services have the region in their host name. */
function regionIn(host: string): string {
  if (host.endsWith('.r2.cloudflarestorage.com')) return 'auto';
  return /^s3\.([a-z0-9-]+)\.(?:amazonaws|backblazeb2|wasabisys)\.com$/.exec(host)?.[1] ?? 'us-east-1';
}

/** Reads no environment, so that an address means the same wherever it is opened. */
export function parseBucketAddress(address: string): BucketAddress {
  const [, bucket = '', path = '', query = ''] = /^s3:\/\/([^/?]*)([^?]*)(?:\?(.*))?$/is.exec(address) ?? [];
  if (/@/.test(bucket + path)) refuse('may not hold a key or an @. Give keys in the AWS variables or a profile');
  if (!/^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$/.test(bucket) || /\.\.|^\d+(\.\d+){3}$/.test(bucket)) {
    refuse('has a bad bucket name. Write s3://BUCKET/PREFIX, with 3 to 63 small letters, digits, dots and hyphens');
  }
  const options = parseOptions(query);
  const endpointText = options.get('endpoint');
  const given = endpointText === null ? null : parseEndpoint(endpointText);
  const region = options.get('region') ?? regionIn(given?.hostname ?? '');
  if (!/^[\w-]{1,64}$/.test(region)) refuse('has a bad region. Write it like eu-west-1');
  const endpoint = given ?? new URL(`https://s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`);
  // A certificate for *.HOST does not cover a bucket with a dot in its name.
  const pathStyle = options.get('pathStyle') ?? String(given !== null || bucket.includes('.'));
  if (!['true', 'false', '1', '0'].includes(pathStyle)) refuse('has a bad pathStyle. Write true or false');
  const timeoutS = Number(options.get('timeout') ?? DEFAULT_TIMEOUT_S);
  if (!(timeoutS > 0 && timeoutS <= MAX_TIMEOUT_S)) refuse(`has a bad timeout. Give up to ${MAX_TIMEOUT_S} seconds`);
  return {
    bucket,
    prefix: parsePrefix(path),
    endpoint,
    region,
    pathStyle: pathStyle === 'true' || pathStyle === '1',
    profile: options.get('profile'),
    timeoutMs: Math.ceil(timeoutS * 1000),
  };
}

/** Undefined if it names none, or is another kind of address. */
export function profileIn(address: string): string | undefined {
  return new URLSearchParams(/^s3:\/\/[^?]*\?(.*)$/is.exec(address)?.[1]).get('profile') ?? undefined;
}

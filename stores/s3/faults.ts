/** Messages are our own. A server's text may echo a key or a signed request, so only its error code is shown. */
import type { StoreError, StoreFault } from '../store.js';
import { faultOf } from '../store.js';
import type { BucketAddress } from './bucket-address.js';
import type { Reply } from './connection.js';
import { ProxyError } from './sockets.js';
import { rootOf, textOf } from './xml.js';

/** What a request needed permission for. */
export type Action = 'read' | 'write' | 'delete' | 'list' | 'read old versions';
type Explanation = [fault: StoreFault, what: string, retryAfterMs?: number];

const MAX_CLOCK_SKEW_MS = 5 * 60_000;
const NEW_KEYS = 'Give the store other credentials';
const FULL: Explanation = ['full', 'is full or over its quota. Free some space, or raise the quota'];
const BAD_TOKEN: Explanation = ['refused', `refuses the session token, which is wrong or has expired. ${NEW_KEYS}`];

const SUSPENDED: Explanation = ['refused', 'has suspended the account or the bucket. Ask its provider why'];
const CAPPED: Explanation = [
  'unavailable',
  "has reached the account's cap on downloads or requests. Raise the cap with its provider, or wait until it is reset",
];

const BY_CODE = new Map<string, Explanation>([
  ['NoSuchBucket', ['refused', 'has no such bucket. Create the bucket, or correct its name']],
  ['InvalidBucketName', ['refused', 'refuses the name of the bucket. Correct it']],
  ['InvalidAccessKeyId', ['refused', `does not know the access key. ${NEW_KEYS}`]],
  ['SignatureDoesNotMatch', ['refused', `refuses the secret key or the access key. ${NEW_KEYS}`]],
  ['ExpiredToken', BAD_TOKEN],
  ['InvalidToken', BAD_TOKEN],
  ['InvalidObjectState', ['refused', 'has archived its objects. Restore them, and drop that lifecycle rule']],
  ['TokenRefreshRequired', BAD_TOKEN],
  ['AccountProblem', SUSPENDED],
  ['AllAccessDisabled', SUSPENDED],
  ['UserSuspended', SUSPENDED],
]);
const REGION_CODES = ['AuthorizationHeaderMalformed', 'IllegalLocationConstraintException', 'InvalidRegionName'];
const FULL_CODE = /Quota\w*Exceeded|StorageFull|InsufficientStorage/;
/** S3 has no quotas or caps, so Garage and B2 say AccessDenied, and only their words tell it from a missing right. */
const FULL_MESSAGE = /quota (is |has been )?(reached|exceeded)|exceed\w* .{0,20}quota|storage (cap|limit) exceeded/i;
const CAPPED_MESSAGE = /(cap|(bandwidth|download|egress) (limit|quota)) exceeded/i;
const THROTTLING_CODE = /^(SlowDown|Throttl|TooManyRequests|RequestLimitExceeded)/;
const PASSING_CODES = [
  'BadDigest',
  'ConditionalRequestConflict',
  'IncompleteBody',
  'InternalError',
  'OperationAborted',
  'RequestTimeout',
  'ServiceUnavailable',
  'XAmzContentSHA256Mismatch',
];

export function storeError({ bucket, prefix, endpoint }: BucketAddress, explanation: Explanation): StoreError {
  const [fault, what, retryAfterMs] = explanation;
  const error = faultOf(fault, `The store s3://${bucket}/${prefix.slice(0, -1)} at ${endpoint.host}`, `${what}.`);
  return retryAfterMs === undefined ? error : Object.assign(error, { retryAfterMs });
}

/** Retry-After holds seconds or a date, and a date goes by the server's clock. */
function retryAfterMsOf({ headers }: Reply): number {
  const text = headers['retry-after']?.trim() ?? '';
  const pauseMs = /^[\d.]+$/.test(text)
    ? Number(text) * 1000
    : Date.parse(text) - (Date.parse(headers.date ?? '') || Date.now());
  return Math.max(0, pauseMs || 0);
}

function explainDenial(action: Action): Explanation {
  if (action === 'write' || action === 'delete') {
    return ['read-only', `does not let this key ${action}. Allow it s3:PutObject and s3:DeleteObject`];
  }
  if (action === 'read old versions') {
    return ['refused', `does not let this key ${action}. Allow it s3:GetObjectVersion and s3:ListBucketVersions`];
  }
  // Without the right to list, AWS answers 403 for an object that is merely absent.
  return ['refused', `does not let this key ${action}. Allow it s3:GetObject, and s3:ListBucket on the bucket`];
}

/** Status 200 stands for an error that came inside a 200. */
export function explainCode(code: string, status: number, action: Action): Explanation {
  const known = BY_CODE.get(code);
  if (known) return known;
  if (status === 507 || status === 413 || (action === 'write' && FULL_CODE.test(code))) return FULL;
  if (FULL_CODE.test(code)) return CAPPED;
  if (code === 'AccessDenied' || status === 403) return explainDenial(action);
  if (status === 401) return ['refused', `refuses the key. ${NEW_KEYS}`];
  const answer = `answered ${status}${/^[A-Z][a-z][A-Za-z.]{1,48}$/.test(code) ? ` ${code}` : ''}`;
  if (status === 429 || status === 503 || THROTTLING_CODE.test(code)) {
    return ['unavailable', `${answer}. Try again later`, 0];
  }
  const mayPass = (status >= 500 && status !== 501) || [408, 499].includes(status) || PASSING_CODES.includes(code);
  if (mayPass) return ['unavailable', `${answer}. Try again later`];
  return ['refused', `${answer}, which is not what S3 would. Check the endpoint and pathStyle`];
}

export function errorCodeOf(reply: Reply): string {
  return textOf(rootOf(reply.body, 'Error'), 'Code');
}

/** Servers that lack a request say so in many ways: Google's answered a multi-delete with 400 InvalidArgument. */
export function mayLackRequest(reply: Reply): boolean {
  const code = errorCodeOf(reply);
  if (BY_CODE.has(code) || PASSING_CODES.includes(code)) return false;
  return [400, 404, 405, 501].includes(reply.status) || /^(NotImplemented|MethodNotAllowed)$/.test(code);
}

export function explainReply(reply: Reply, action: Action, address: BucketAddress): Explanation {
  const { status, headers } = reply;
  const error = rootOf(reply.body, 'Error');
  const code = textOf(error, 'Code');
  const skewMs = Math.abs(Date.parse(headers.date ?? '') - Date.now());
  if (code === 'RequestTimeTooSkewed' || (code === 'AccessDenied' && skewMs > MAX_CLOCK_SKEW_MS)) {
    return ['refused', "refuses the time of the request. Set this machine's clock"];
  }
  const region = String(headers['x-amz-bucket-region'] ?? textOf(error, 'Region'));
  const isElsewhere = /^[a-z][a-z0-9-]{1,23}$/.test(region) && region !== address.region;
  if (isElsewhere && status >= 300 && status <= 400) {
    return ['refused', `is in the region ${region}, not ${address.region}. Put region=${region} in its address`];
  }
  if (REGION_CODES.includes(code) || (status >= 300 && status < 400)) {
    return ['refused', `is not in the region ${address.region}, or not at this endpoint. Correct its address`];
  }
  const message = status === 400 || status === 403 ? textOf(error, 'Message') : '';
  if (action === 'write' && FULL_MESSAGE.test(message)) return FULL;
  if (CAPPED_MESSAGE.test(message) || FULL_MESSAGE.test(message)) return CAPPED;
  const [explanation, pauseMs] = [explainCode(code, status, action), retryAfterMsOf(reply)];
  if (explanation[0] !== 'unavailable' || pauseMs === 0) return explanation;
  return [
    'unavailable',
    `answered ${status} and asks for a pause of ${Math.ceil(pauseMs / 1000)} s. Try again then`,
    pauseMs,
  ];
}

function explainProxyError({ proxy: { url, variable }, reason }: ProxyError): Explanation {
  const what = `cannot be reached through the proxy ${url.host}`;
  if (reason === 407) return ['refused', `${what}, which wants a user and password. Put the right ones in ${variable}`];
  const why = typeof reason === 'number' ? `, which answered ${reason}` : ` (${reason})`;
  const fault = typeof reason === 'number' && reason < 500 ? 'refused' : 'unavailable';
  return [fault, `${what}${why}. Check ${variable}, or list the store's host in NO_PROXY`];
}

export function explainNetworkError(error: unknown): Explanation {
  if (error instanceof ProxyError) return explainProxyError(error);
  const code = (error as NodeJS.ErrnoException).code ?? 'an unknown error';
  if (/CERT|SELF_SIGNED|UNABLE_TO_VERIFY|INVALID_CA/.test(code)) {
    const wayOut = "Check the endpoint and this machine's clock, or name your authority in NODE_EXTRA_CA_CERTS";
    return ['refused', `has a certificate that cannot be trusted (${code}). ${wayOut}`];
  }
  if (code === 'EPROTO' || code === 'ERR_SSL_WRONG_VERSION_NUMBER') {
    return ['refused', 'does not speak TLS. If it is a plain server, write its endpoint with http://'];
  }
  if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') {
    return ['unavailable', 'cannot be found by its host name. Check the endpoint and the network'];
  }
  if (code === 'ETIMEDOUT') return ['unavailable', 'did not answer in time. Check the server and the network'];
  return ['unavailable', `cannot be reached (${code}). Check the endpoint, the server and the network`];
}

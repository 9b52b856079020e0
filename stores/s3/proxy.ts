import { BlockList, isIP } from 'node:net';
import { StoreError } from '../store.js';
import { bareValue } from '../text.js';

type Environment = Readonly<Record<string, string | undefined>>;

export interface HttpProxy {
  /** Without its user and password. */
  readonly url: URL;
  /** The one that named it. */
  readonly variable: string;
  readonly authorization: string | null;
}

export function withoutBrackets(host: string): string {
  return host.replace(/^\[|\]$/g, '');
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === 'https:' ? 443 : 80));
}

function isInRange(host: string, range: string): boolean {
  const [first = '', bits] = range.split('/');
  if (isIP(host) === 0 || isIP(first) !== isIP(host)) return false;
  const [family, allBits] = isIP(host) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  if (bits !== undefined && !(/^\d+$/.test(bits) && Number(bits) <= allBits)) return false;
  const list = new BlockList();
  list.addSubnet(first, Number(bits ?? allBits), family);
  return list.check(host, family);
}

function isLoopback(host: string): boolean {
  return host === 'localhost' || isInRange(host, '127.0.0.0/8') || isInRange(host, '::1');
}

/** An entry of NO_PROXY is `*`, a domain with all below it, an address or a range, and may end in a port. */
function isExempt(host: string, port: number, entry: string): boolean {
  const [, name = entry, entryPort = port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? [];
  if (Number(entryPort) !== port) return false;
  if (name === '*') return true;
  if (isIP(host) !== 0) return isInRange(host, withoutBrackets(name));
  return `.${host}`.endsWith(`.${name.replace(/^\*?\.|\.$/g, '')}`);
}

/** Never quotes the value, which may hold a password. */
function parseProxy(variable: string, value: string): HttpProxy {
  try {
    const given = new URL(value.includes('://') ? value : `http://${value}`);
    if (!['http:', 'https:'].includes(given.protocol)) throw new RangeError();
    const login = `${decodeURIComponent(given.username)}:${decodeURIComponent(given.password)}`;
    const authorization = login === ':' ? null : `Basic ${Buffer.from(login).toString('base64')}`;
    return { url: new URL(given.origin), variable, authorization };
  } catch {
    throw new StoreError(
      'refused',
      `${variable} does not name an HTTP proxy. Write it as http://[USER:PASSWORD@]HOST:PORT, or list ` +
        'the store in NO_PROXY. SOCKS is not supported.',
    );
  }
}

/** The proxy for a host that is reached by HTTPS, or null. */
export function proxyFor(host: string, port: number, env: Environment): HttpProxy | null {
  const variable = ['https_proxy', 'HTTPS_PROXY'].find((name) => bareValue(env[name] ?? '') !== '');
  const exemptions = bareValue(env.no_proxy || env.NO_PROXY || '')
    .toLowerCase()
    .split(/[\s,;]+/);
  if (variable === undefined || exemptions.some((entry) => entry !== '' && isExempt(host, port, entry))) return null;
  const proxy = parseProxy(variable, bareValue(env[variable] ?? ''));
  // Another machine would reach itself.
  return isLoopback(host) && !isLoopback(withoutBrackets(proxy.url.hostname)) ? null : proxy;
}

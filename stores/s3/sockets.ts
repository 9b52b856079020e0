import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net, { isIP, type Socket } from 'node:net';
import tls from 'node:tls';
import type { Line } from '../line/line.js';
import { type HttpProxy, portOf, withoutBrackets } from './proxy.js';

const CONNECT_TIMEOUT_MS = 3000;
/** Services drop idle connections after about 20 s. Dropping ours first saves a failed request. */
const IDLE_CONNECTION_MS = 15_000;

export function networkError(code: string): Error {
  return Object.assign(new Error(`The request failed (${code}).`), { code });
}

/** A failure on the way to the proxy, or its refusal to go on. */
export class ProxyError extends Error {
  constructor(
    readonly proxy: HttpProxy,
    /** An HTTP status, or the code of a network error. */
    readonly reason: number | string,
  ) {
    super('The proxy gave no tunnel.');
  }
}

export interface Destination {
  readonly host: string;
  readonly port: number;
  readonly isSecure: boolean;
  readonly proxy: HttpProxy | null;
}

/** Node has this on its agents, and its types do not. */
interface Dialler {
  createConnection(options: object, done?: (error: unknown, socket?: Socket) => void): Socket | undefined;
}

/** The kept-alive connections to one host. It makes them itself, to have the TCP socket under each. */
export class Sockets {
  readonly agent: http.Agent;
  private readonly wires = new WeakMap<Socket, Socket>();
  private readonly dialling = new Set<Socket>();

  constructor(
    private readonly destination: Destination,
    private readonly line: Pick<Line, 'isShared'>,
    private readonly timeoutMs: number,
  ) {
    this.agent = new (destination.isSecure ? https : http).Agent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
    const dialler = this.agent as unknown as Dialler;
    const secure = dialler.createConnection.bind(dialler);
    dialler.createConnection = (options, done) => {
      this.dial()
        .then(({ wire, socket }) => {
          const outermost = (destination.isSecure && secure({ ...options, socket })) || socket;
          this.wires.set(outermost, wire);
          return outermost;
        })
        .then((socket) => done?.(null, socket), done);
      return undefined;
    };
  }

  /** After a plain close, the system would go on sending what it holds, and keep a slow line full. */
  reset(socket: Socket): void {
    const wire = this.wires.get(socket);
    if (wire && !wire.destroyed && !wire.writableEnded) wire.resetAndDestroy();
  }

  close(): void {
    for (const wire of this.dialling) wire.destroy(networkError('ECONNRESET'));
    this.agent.destroy();
  }

  private async dial(): Promise<{ wire: Socket; socket: Socket }> {
    const { proxy } = this.destination;
    const { host, port } = proxy
      ? { host: withoutBrackets(proxy.url.hostname), port: portOf(proxy.url) }
      : this.destination;
    const wire = net.connect({ host, port, noDelay: true }).on('error', () => {});
    this.dialling.add(wire);
    const giveUp = (): void => void wire.destroy(networkError('ETIMEDOUT'));
    const deadline = setTimeout(giveUp, this.timeoutMs);
    let brisk: NodeJS.Timeout | undefined;
    // On a line that other stores keep full, even the first packet waits.
    const limitConnecting = (): void => {
      brisk ??= setInterval(() => this.line.isShared || giveUp(), CONNECT_TIMEOUT_MS);
    };
    // The host's name is looked up on the thread pool, which a busy disk may hold up for a while.
    if (isIP(host)) limitConnecting();
    else wire.once('lookup', limitConnecting);
    try {
      await once(wire, 'connect').finally(() => clearInterval(brisk));
      return { wire, socket: proxy ? await this.tunnel(proxy, host, wire) : wire };
    } catch (error) {
      wire.destroy();
      if (!proxy || error instanceof ProxyError) throw error;
      throw new ProxyError(proxy, (error as NodeJS.ErrnoException).code ?? 'an unknown error');
    } finally {
      wire.off('lookup', limitConnecting);
      clearTimeout(deadline);
      this.dialling.delete(wire);
    }
  }

  private async tunnel(proxy: HttpProxy, proxyHost: string, wire: Socket): Promise<Socket> {
    const { host, port } = this.destination;
    const target = `${isIP(host) === 6 ? `[${host}]` : host}:${port}`;
    const servername = isIP(proxyHost) ? undefined : proxyHost;
    const socket = proxy.url.protocol === 'https:' ? tls.connect({ socket: wire, host: proxyHost, servername }) : wire;
    const headers = { host: target, ...(proxy.authorization && { 'proxy-authorization': proxy.authorization }) };
    const request = http.request({ method: 'CONNECT', path: target, headers, createConnection: () => socket });
    request.removeHeader('connection');
    const [{ statusCode = 0 }] = (await once(request.end(), 'connect')) as [http.IncomingMessage];
    if (statusCode < 200 || statusCode > 299) throw new ProxyError(proxy, statusCode);
    return socket;
  }
}

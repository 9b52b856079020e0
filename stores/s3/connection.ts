/** Signed requests to one bucket. The S3 clients that there are read replies of any length, so only signing is a library's. */
import { createHash } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { isIP } from 'node:net';
import aws4 from 'aws4';
import type { Line } from '../line/line.js';
import type { BucketAddress } from './bucket-address.js';
import { portOf, proxyFor, withoutBrackets } from './proxy.js';
import { type Destination, networkError, Sockets } from './sockets.js';

const MAX_ERROR_BYTES = 64 * 1024;

export interface Credentials {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string | undefined;
}

export interface Request {
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  /** Left out for a request about the bucket. */
  readonly key?: string;
  readonly query?: Readonly<Record<string, string>>;
  readonly body?: Buffer;
  /** Named in lower case. */
  readonly headers?: Readonly<Record<string, string>>;
  /** Receives the body of a 200. Its length is the most that is read. */
  readonly into?: Buffer;
}

export interface Reply {
  readonly status: number;
  readonly headers: http.IncomingHttpHeaders;
  readonly body: Buffer;
  /** There was more than `body`. */
  readonly isCut: boolean;
}

/** A signature covers the RFC 3986 form, in which more is escaped than encodeURIComponent does. */
function encode(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`);
}

export function digestHeader(body: Buffer): Record<string, string> {
  return { 'content-md5': createHash('md5').update(body).digest('base64') };
}

async function readReply(
  response: http.IncomingMessage,
  into: Buffer | undefined,
  progress: () => void,
): Promise<Reply> {
  progress();
  const { statusCode: status = 0, headers } = response;
  const declaredBytes = Number(headers['content-length'] ?? MAX_ERROR_BYTES);
  const body = status === 200 && into ? into : Buffer.alloc(Math.min(declaredBytes, MAX_ERROR_BYTES));
  let filledBytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    progress();
    const copiedBytes = chunk.copy(body, filledBytes);
    filledBytes += copiedBytes;
    if (copiedBytes < chunk.length) return { status, headers, body, isCut: true };
  }
  return { status, headers, body: body.subarray(0, filledBytes), isCut: false };
}

export class Connection {
  private readonly isInPath: boolean;
  private readonly destination: Destination;
  private readonly sockets: Sockets;

  constructor(
    private readonly address: BucketAddress,
    private readonly credentials: Credentials,
    private readonly line: Pick<Line, 'isShared' | 'watch'>,
  ) {
    const { bucket, endpoint, pathStyle, timeoutMs } = address;
    const hostname = withoutBrackets(endpoint.hostname);
    this.isInPath = pathStyle || isIP(hostname) !== 0;
    const [host, port] = [this.isInPath ? hostname : `${bucket}.${hostname}`, portOf(endpoint)];
    const isSecure = endpoint.protocol === 'https:';
    this.destination = { host, port, isSecure, proxy: isSecure ? proxyFor(host, port, process.env) : null };
    this.sockets = new Sockets(this.destination, line, timeoutMs);
  }

  /** Any complete reply resolves. A redirect is not followed: the keys are for this endpoint alone. */
  async send(request: Request): Promise<Reply> {
    const { host, port, isSecure } = this.destination;
    const outgoing = (isSecure ? https : http).request({
      ...this.sign(request),
      host,
      port,
      agent: this.sockets.agent,
    });
    let failure: Error | undefined;
    const watch = this.line.watch(this.address.timeoutMs, () => {
      failure = networkError('ETIMEDOUT');
      if (outgoing.socket) this.sockets.reset(outgoing.socket);
      outgoing.destroy(failure);
    });
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        outgoing.on('response', resolve).on('error', reject);
        outgoing.on('close', () => reject(networkError('ECONNRESET')));
        outgoing.end(request.body);
      });
      return await readReply(response, request.into, watch.progress);
    } catch (error) {
      throw failure ?? error;
    } finally {
      watch.stop();
      // A refusal can come before the body has gone out, and the caller is about to reuse its buffer.
      if (!outgoing.writableFinished) outgoing.destroy();
    }
  }

  close(): void {
    this.sockets.close();
  }

  private sign({ method, key, query = {}, body, headers: own }: Request): https.RequestOptions {
    const { bucket, endpoint, region } = this.address;
    const { isInPath } = this;
    const segments = [...(isInPath ? [bucket] : []), ...(key?.split('/') ?? [])];
    const search = Object.entries(query).map(([name, value]) => `${name}=${encode(value)}`);
    const payloadHash = createHash('sha256')
      .update(body ?? '')
      .digest('hex');
    const headers: Record<string, string> = {
      ...own,
      host: isInPath ? endpoint.host : `${bucket}.${endpoint.host}`,
      'x-amz-content-sha256': payloadHash,
      ...(body && { 'content-length': String(body.length) }),
      ...(body && method === 'POST' && digestHeader(body)),
    };
    const path = `/${segments.map(encode).join('/')}${search.length > 0 ? '?' : ''}${search.join('&')}`;
    const signed = aws4.sign({ service: 's3', region, method, path, headers }, this.credentials);
    return { method, path, headers: signed.headers };
  }
}

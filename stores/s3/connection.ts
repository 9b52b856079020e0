/** Signed requests to one bucket. The S3 clients that there are read replies of any length, so only signing is a library's. */
import { createHash } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { isIP } from 'node:net';
import aws4 from 'aws4';
import { Gate } from '../gate.js';
import type { BucketAddress } from './bucket-address.js';

const PARALLEL_REQUESTS = 64;
const CONNECT_TIMEOUT_MS = 3000;
/** Services drop idle connections after about 20 s. Dropping ours first saves a failed request. */
const IDLE_CONNECTION_MS = 15_000;
/** A reply that trickles never looks stalled, so a whole request gets this many time-outs and no more. */
const TIMEOUTS_PER_REQUEST = 20;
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

async function readReply(response: http.IncomingMessage, into: Buffer | undefined): Promise<Reply> {
  const { statusCode: status = 0, headers } = response;
  const declaredBytes = Number(headers['content-length'] ?? MAX_ERROR_BYTES);
  const body = status === 200 && into ? into : Buffer.alloc(Math.min(declaredBytes, MAX_ERROR_BYTES));
  let filledBytes = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    const copiedBytes = chunk.copy(body, filledBytes);
    filledBytes += copiedBytes;
    if (copiedBytes < chunk.length) return { status, headers, body, isCut: true };
  }
  return { status, headers, body: body.subarray(0, filledBytes), isCut: false };
}

export class Connection {
  private readonly transport: typeof http | typeof https;
  private readonly agent: http.Agent;
  private readonly gate = new Gate(PARALLEL_REQUESTS);

  constructor(
    private readonly address: BucketAddress,
    private readonly credentials: Credentials,
  ) {
    this.transport = address.endpoint.protocol === 'https:' ? https : http;
    this.agent = new this.transport.Agent({
      keepAlive: true,
      maxFreeSockets: PARALLEL_REQUESTS,
      timeout: IDLE_CONNECTION_MS,
    });
  }

  /** Any complete reply resolves. A redirect is not followed: the keys are for this endpoint alone. */
  send(request: Request): Promise<Reply> {
    return this.gate.run(() => this.exchange(request));
  }

  close(): void {
    this.gate.close();
    this.agent.destroy();
  }

  private async exchange(request: Request): Promise<Reply> {
    const { timeoutMs } = this.address;
    const outgoing = this.transport.request({ ...this.sign(request), agent: this.agent });
    let failure: Error | undefined;
    const giveUp = (): void => {
      failure = Object.assign(new Error('The request timed out.'), { code: 'ETIMEDOUT' });
      outgoing.destroy(failure);
    };
    const deadline = setTimeout(giveUp, timeoutMs * TIMEOUTS_PER_REQUEST);
    outgoing.setTimeout(timeoutMs, giveUp);
    outgoing.once('socket', (socket) => {
      if (!socket.connecting) return;
      // The host's name is looked up on the thread pool, which a busy disk may hold up for a while.
      const limitConnecting = (): void => void socket.setTimeout(Math.min(timeoutMs, CONNECT_TIMEOUT_MS));
      if (isIP(outgoing.host)) limitConnecting();
      else socket.once('lookup', limitConnecting);
    });
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        outgoing.on('response', resolve).on('error', reject);
        outgoing.on('close', () => reject(Object.assign(new Error('No reply came.'), { code: 'ECONNRESET' })));
        outgoing.end(request.body);
      });
      return await readReply(response, request.into);
    } catch (error) {
      throw failure ?? error;
    } finally {
      clearTimeout(deadline);
      // A refusal can come before the body has gone out, and the caller is about to reuse its buffer.
      if (!outgoing.writableFinished) outgoing.destroy();
    }
  }

  private sign({ method, key, query = {}, body }: Request): https.RequestOptions {
    const { bucket, endpoint, region } = this.address;
    const hostname = endpoint.hostname.replace(/^\[|\]$/g, '');
    const isInPath = this.address.pathStyle || isIP(hostname) !== 0;
    const segments = [...(isInPath ? [bucket] : []), ...(key?.split('/') ?? [])];
    const search = Object.entries(query).map(([name, value]) => `${name}=${encode(value)}`);
    const payloadHash = createHash('sha256')
      .update(body ?? '')
      .digest('hex');
    const headers: Record<string, string> = {
      host: isInPath ? endpoint.host : `${bucket}.${endpoint.host}`,
      'x-amz-content-sha256': payloadHash,
      ...(body && { 'content-length': String(body.length) }),
      ...(body && method === 'POST' && { 'content-md5': createHash('md5').update(body).digest('base64') }),
    };
    const path = `/${segments.map(encode).join('/')}${search.length > 0 ? '?' : ''}${search.join('&')}`;
    const signed = aws4.sign({ service: 's3', region, method, path, headers }, this.credentials);
    const host = isInPath ? hostname : `${bucket}.${hostname}`;
    return { protocol: endpoint.protocol, host, port: endpoint.port, method, path, headers: signed.headers };
  }
}

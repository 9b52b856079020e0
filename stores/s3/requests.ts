import { type GetResult, MAX_LABEL_BYTES, StoreError } from '../store.js';
import type { BucketAddress } from './bucket-address.js';
import { type Connection, digestHeader, type Reply, type Request } from './connection.js';
import { type Action, errorCodeOf, explainNetworkError, explainReply, mayLackRequest, storeError } from './faults.js';
import { rootOf } from './xml.js';

const WEB_PAGE = /^\s*<(!doctype html|html[\s>])/i;
export const LABEL = 'label';
/** Room for a thousand keys of the greatest length, and what is said about each. */
const MAX_DOCUMENT_BYTES = 2 * 1024 * 1024;

/** Single tries at the objects under one prefix. Each rejects with a `StoreError`. */
export class Requests {
  /** A bucket with Object Lock wants one on each put. The others are spared the hashing. */
  private sendsDigests = false;
  private knowsConditions = true;

  constructor(
    readonly address: BucketAddress,
    private readonly connection: Connection,
  ) {}

  async readLabel(versionId?: string): Promise<Buffer | null> {
    const reply = await this.get(LABEL, Buffer.alloc(MAX_LABEL_BYTES), versionId);
    return reply === 'archived' ? null : (reply?.body ?? null);
  }

  async getUnit(name: string, into: Buffer, versionId?: string): Promise<GetResult> {
    const reply = await this.get(name, into, versionId);
    if (reply === null) return 'absent';
    return reply !== 'archived' && !reply.isCut && reply.body.length === into.length ? 'found' : 'damaged';
  }

  /** Null if it is absent. */
  private async get(name: string, into: Buffer, versionId?: string): Promise<Reply | 'archived' | null> {
    const query = versionId === undefined ? undefined : { versionId };
    const reply = await this.send({ method: 'GET', key: this.address.prefix + name, query, into });
    // A gateway's notice of maintenance says nothing of the object.
    const isMisfit = reply.isCut || reply.body.length !== into.length;
    if (reply.status === 200 && isMisfit && WEB_PAGE.test(reply.body.toString('latin1', 0, 64)))
      throw this.refusal({ ...reply, status: 502 }, 'read');
    if (reply.status === 200) return reply;
    const code = errorCodeOf(reply);
    // An archived unit is of no more use than a damaged one, and says nothing of the others.
    if (code === 'InvalidObjectState' && name !== LABEL) return 'archived';
    // A missing bucket, and any web server that is not S3, answer 404 as well.
    if (reply.status === 404 && (code === 'NoSuchKey' || (query && code === 'NoSuchVersion'))) return null;
    throw this.refusal(reply, query ? 'read old versions' : 'read');
  }

  /** False if it was to be new, and the name is taken. What a server wants or lacks shows only by trying. */
  async put(name: string, body: Buffer, isNew: boolean): Promise<boolean> {
    let [hasDigest, hasCondition] = [this.sendsDigests, isNew && this.knowsConditions];
    for (;;) {
      const headers = { ...(hasDigest && digestHeader(body)), ...(hasCondition && { 'if-none-match': '*' }) };
      const reply = await this.send({ method: 'PUT', key: this.address.prefix + name, body, headers });
      // A proxy's welcome page is a 200 too, but has stored nothing and has no ETag.
      if (reply.status === 200 && reply.headers.etag && !errorCodeOf(reply)) {
        this.sendsDigests ||= hasDigest;
        if (isNew && !hasCondition) this.knowsConditions = false;
        return true;
      }
      if (hasCondition && reply.status === 412) return false;
      if (!mayLackRequest(reply)) throw this.refusal(reply, 'write');
      if (!hasDigest && reply.status === 400) hasDigest = true;
      else if (hasCondition) hasCondition = false;
      else throw this.refusal(reply, 'write');
    }
  }

  askForDocument(request: Request): Promise<Reply> {
    return this.send({ ...request, into: Buffer.allocUnsafe(MAX_DOCUMENT_BYTES) });
  }

  documentIn(reply: Reply, root: string, action: Action): unknown {
    const element = reply.status === 200 && !reply.isCut ? rootOf(reply.body, root) : undefined;
    if (element === undefined) throw this.refusal(reply, action);
    return element;
  }

  send(request: Request): Promise<Reply> {
    return this.connection.send(request).catch((error: unknown) => {
      throw error instanceof StoreError ? error : storeError(this.address, explainNetworkError(error));
    });
  }

  refusal(reply: Reply, action: Action): StoreError {
    return storeError(this.address, explainReply(reply, action, this.address));
  }
}

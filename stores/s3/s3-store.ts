import { Line } from '../line/line.js';
import {
  type GetResult,
  isObjectName,
  type Listing,
  MAX_LABEL_BYTES,
  objectName,
  type Store,
  StoreError,
  type StoreSpec,
  type Token,
} from '../store.js';
import { type BucketAddress, parseBucketAddress } from './bucket-address.js';
import { Connection, type Credentials, type Reply, type Request } from './connection.js';
import {
  type Action,
  errorCodeOf,
  explainCode,
  explainNetworkError,
  explainReply,
  mayLackRequest,
  storeError,
} from './faults.js';
import { childrenOf, escapeText, rootOf, textOf } from './xml.js';

const LABEL = 'label';
const MOST_AT_ONCE = 64;
const KEYS_PER_REQUEST = 1000;
/** Room for a thousand keys of the greatest length, and what is said about each. */
const MAX_DOCUMENT_BYTES = 2 * 1024 * 1024;
/** A server that keeps offering another page must not keep us for ever. */
const MAX_PAGES = 1_000_000;
const MAX_PAGES_WITHOUT_UNITS = 1000;

/** An object is durable once its put is answered, so a flush has no work. */
class S3Store implements Store {
  readonly limitsItsWaits = true;
  private readonly line = new Line(MOST_AT_ONCE);
  private readonly connection: Connection;
  private deletesSingly = false;

  readonly listing: Listing = {
    names: () => this.listNames(),
    deleteNames: (names) => this.deleteNames(names.filter(isObjectName)),
  };

  constructor(
    private readonly address: BucketAddress,
    credentials: Credentials,
  ) {
    this.connection = new Connection(address, credentials, this.line);
  }

  readLabel(): Promise<Buffer | null> {
    return this.line.ask(async () => {
      const into = Buffer.alloc(MAX_LABEL_BYTES);
      const reply = await this.send({ method: 'GET', key: this.address.prefix + LABEL, into });
      return this.hasObject(reply) ? reply.body : null;
    });
  }

  writeLabel(label: Buffer): Promise<void> {
    return this.line.ask(() => this.putObject(LABEL, label));
  }

  deleteLabel(): Promise<void> {
    return this.line.ask(() => this.deleteObject(LABEL));
  }

  put(token: Token, unit: Buffer): Promise<void> {
    return this.line.put(unit.length, () => this.putObject(objectName(token), unit));
  }

  get(token: Token, into: Buffer): Promise<GetResult> {
    return this.line.get(into.length, async () => {
      const reply = await this.send({ method: 'GET', key: this.address.prefix + objectName(token), into });
      // An archived unit is of no more use than a damaged one, and says nothing of the others.
      if (reply.status !== 200 && errorCodeOf(reply) === 'InvalidObjectState') return 'damaged';
      if (!this.hasObject(reply)) return 'absent';
      return !reply.isCut && reply.body.length === into.length ? 'found' : 'damaged';
    });
  }

  delete(tokens: readonly Token[]): Promise<void> {
    return this.deleteNames(tokens.map(objectName));
  }

  async flush(): Promise<void> {}

  async space(): Promise<null> {
    return null;
  }

  async close(): Promise<void> {
    this.line.close();
    this.connection.close();
  }

  async warnings(): Promise<string[]> {
    const { bucket, endpoint } = this.address;
    const remedy = 'Turn versioning off, or add a lifecycle rule that removes old versions.';
    const harm = 'deleted and moved units stay there, are billed, and still open with old keys';
    const warnings: string[] = [];
    const isVersioned = await this.line.ask(() => this.isVersioned()).catch(() => null);
    if (isVersioned) warnings.push(`The bucket ${bucket} keeps old versions: ${harm}. ${remedy}`);
    if (isVersioned === null) {
      warnings.push(`The bucket ${bucket} does not say whether it keeps old versions. If it does, ${harm}.`);
    }
    if (endpoint.hostname.endsWith('.wasabisys.com')) {
      warnings.push(
        'Wasabi bills every object for 90 days, so each move of a unit is paid for. ' +
          'Limit moves with `scarfs store set --budget`, or mount with --rekey off.',
      );
    }
    return warnings;
  }

  private async isVersioned(): Promise<boolean> {
    const reply = await this.send({ method: 'GET', query: { versioning: '' } });
    // A service that has no versioning at all.
    if (reply.status === 501) return false;
    const settings = reply.status === 200 ? rootOf(reply.body, 'VersioningConfiguration') : undefined;
    if (settings === undefined) throw this.refusal(reply, 'list');
    return textOf(settings, 'Status') === 'Enabled';
  }

  private hasObject(reply: Reply): boolean {
    if (reply.status === 200) return true;
    // A missing bucket, and any web server that is not S3, answer 404 as well.
    if (reply.status === 404 && errorCodeOf(reply) === 'NoSuchKey') return false;
    throw this.refusal(reply, 'read');
  }

  private async putObject(name: string, body: Buffer): Promise<void> {
    const reply = await this.send({ method: 'PUT', key: this.address.prefix + name, body });
    // A proxy's welcome page is a 200 too, but has stored nothing and has no ETag.
    if (reply.status !== 200 || !reply.headers.etag || errorCodeOf(reply)) throw this.refusal(reply, 'write');
  }

  private async deleteObject(name: string): Promise<void> {
    const reply = await this.send({ method: 'DELETE', key: this.address.prefix + name });
    const isDone = reply.status === 204 || (reply.status === 200 && reply.body.length === 0);
    if (!isDone && errorCodeOf(reply) !== 'NoSuchKey') throw this.refusal(reply, 'delete');
  }

  private async deleteNames(names: readonly string[]): Promise<void> {
    for (let start = 0; start < names.length; start += KEYS_PER_REQUEST) {
      const batch = names.slice(start, start + KEYS_PER_REQUEST);
      if (!this.deletesSingly && (await this.line.ask(() => this.deleteTogether(batch)))) continue;
      await this.line.askForEach(batch, (name) => this.deleteObject(name));
      this.deletesSingly = true;
    }
  }

  /** False if the server may not know how. */
  private async deleteTogether(names: readonly string[]): Promise<boolean> {
    const objects = names.map((name) => `<Object><Key>${escapeText(this.address.prefix)}${name}</Key></Object>`);
    const body = Buffer.from(`<Delete><Quiet>true</Quiet>${objects.join('')}</Delete>`);
    const reply = await this.askForDocument({ method: 'POST', query: { delete: '' }, body });
    if (mayLackRequest(reply)) return false;
    const result = this.documentIn(reply, 'DeleteResult', 'delete');
    const codes = childrenOf(result, 'Error').map((error) => textOf(error, 'Code'));
    const code = codes.find((each) => each !== 'NoSuchKey');
    if (code !== undefined) throw storeError(this.address, explainCode(code, 200, 'delete'));
    return true;
  }

  private async *listNames(): AsyncGenerator<string[]> {
    const { prefix } = this.address;
    let next = '';
    for (let page = 0, barren = 0; page < MAX_PAGES && barren < MAX_PAGES_WITHOUT_UNITS; page++) {
      const query = { 'list-type': '2', delimiter: '/', prefix, ...(next && { 'continuation-token': next }) };
      const result = await this.line.ask(async () =>
        this.documentIn(await this.askForDocument({ method: 'GET', query }), 'ListBucketResult', 'list'),
      );
      const names = childrenOf(result, 'Contents')
        .map((entry) => textOf(entry, 'Key'))
        .flatMap((key) => (key.startsWith(prefix) ? [key.slice(prefix.length)] : []))
        .filter(isObjectName);
      barren = names.length > 0 ? 0 : barren + 1;
      if (names.length > 0) yield names;
      if (textOf(result, 'IsTruncated') !== 'true') return;
      const last = next;
      next = textOf(result, 'NextContinuationToken');
      if (next === '' || next === last) break;
    }
    throw storeError(this.address, ['unavailable', 'gives a listing that does not end. Check the server']);
  }

  private askForDocument(request: Request): Promise<Reply> {
    return this.send({ ...request, into: Buffer.allocUnsafe(MAX_DOCUMENT_BYTES) });
  }

  private documentIn(reply: Reply, root: string, action: Action): unknown {
    const element = reply.status === 200 && !reply.isCut ? rootOf(reply.body, root) : undefined;
    if (element === undefined) throw this.refusal(reply, action);
    return element;
  }

  private send(request: Request): Promise<Reply> {
    return this.connection.send(request).catch((error: unknown) => {
      throw error instanceof StoreError ? error : storeError(this.address, explainNetworkError(error));
    });
  }

  private refusal(reply: Reply, action: Action): StoreError {
    return storeError(this.address, explainReply(reply, action, this.address));
  }
}

/** Uses the credentials of `spec` and looks for no others. */
export function openS3Store(spec: StoreSpec): Store {
  const address = parseBucketAddress(spec.address);
  const { accessKeyId, secretAccessKey, sessionToken } = spec.credentials ?? {};
  if (!accessKeyId || !secretAccessKey) {
    throw storeError(address, ['refused', 'has no key. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY']);
  }
  if (/[^!-~]/.test(accessKeyId + (sessionToken ?? ''))) {
    throw storeError(address, ['refused', 'was given a key with a space or another odd character. Correct the key']);
  }
  return new S3Store(address, { accessKeyId, secretAccessKey, sessionToken });
}

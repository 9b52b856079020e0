import { Line } from '../line/line.js';
import {
  type GetResult,
  isObjectName,
  type Listing,
  objectName,
  type Store,
  type StoreSpec,
  type Token,
} from '../store.js';
import { type BucketAddress, parseBucketAddress } from './bucket-address.js';
import { Connection, type Credentials } from './connection.js';
import { errorCodeOf, explainCode, mayLackRequest, storeError } from './faults.js';
import { LABEL, Requests } from './requests.js';
import { BucketHistory } from './versions.js';
import { childrenOf, escapeText, textOf } from './xml.js';

const MOST_AT_ONCE = 64;
const KEYS_PER_REQUEST = 1000;
/** A server that keeps offering another page must not keep us for ever. */
const MAX_PAGES = 1_000_000;
const MAX_PAGES_WITHOUT_UNITS = 1000;

/** An object is durable once its put is answered, so a flush has no work. */
class S3Store implements Store {
  readonly limitsItsWaits = true;
  private readonly line = new Line(MOST_AT_ONCE);
  private readonly connection: Connection;
  private readonly requests: Requests;
  readonly history: BucketHistory;
  private deletesSingly = false;

  readonly listing: Listing = {
    names: (minBytes = 0) => this.listNames(minBytes),
    deleteNames: (names) => this.deleteNames(names.filter(isObjectName)),
  };

  constructor(
    private readonly address: BucketAddress,
    credentials: Credentials,
  ) {
    this.connection = new Connection(address, credentials, this.line);
    this.requests = new Requests(address, this.connection);
    this.history = new BucketHistory(this.requests, this.line);
  }

  readLabel(): Promise<Buffer | null> {
    return this.line.ask(() => this.requests.readLabel());
  }

  async writeLabel(label: Buffer): Promise<void> {
    await this.line.ask(() => this.requests.put(LABEL, label, false));
  }

  deleteLabel(): Promise<void> {
    return this.line.ask(() => this.deleteObject(LABEL));
  }

  async put(token: Token, unit: Buffer): Promise<void> {
    await this.line.put(unit.length, () => this.requests.put(objectName(token), unit, false));
  }

  putNew(token: Token, unit: Buffer): Promise<boolean> {
    return this.line.put(unit.length, () => this.requests.put(objectName(token), unit, true));
  }

  get(token: Token, into: Buffer): Promise<GetResult> {
    return this.line.get(into.length, () => this.requests.getUnit(objectName(token), into));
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
    const remedy =
      'That lets `scarfs recover --at` undo an attack. A lifecycle rule that removes old versions bounds the cost.';
    const harm = 'deleted and moved units stay there, are billed, and still open with old keys';
    const warnings: string[] = [];
    const versioning = await this.history.versioning().catch(() => null);
    if (versioning === 'Enabled') warnings.push(`The bucket ${bucket} keeps old versions: ${harm}. ${remedy}`);
    if (versioning === null) {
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

  private async deleteObject(name: string): Promise<void> {
    const reply = await this.requests.send({ method: 'DELETE', key: this.address.prefix + name });
    const isDone = reply.status === 204 || (reply.status === 200 && reply.body.length === 0);
    if (!isDone && errorCodeOf(reply) !== 'NoSuchKey') throw this.requests.refusal(reply, 'delete');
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
    const reply = await this.requests.askForDocument({ method: 'POST', query: { delete: '' }, body });
    if (mayLackRequest(reply)) return false;
    const result = this.requests.documentIn(reply, 'DeleteResult', 'delete');
    const codes = childrenOf(result, 'Error').map((error) => textOf(error, 'Code'));
    const code = codes.find((each) => each !== 'NoSuchKey');
    if (code !== undefined) throw storeError(this.address, explainCode(code, 200, 'delete'));
    return true;
  }

  private async *listNames(minBytes: number): AsyncGenerator<string[]> {
    const { prefix } = this.address;
    let next = '';
    for (let page = 0, barren = 0; page < MAX_PAGES && barren < MAX_PAGES_WITHOUT_UNITS; page++) {
      const query = { 'list-type': '2', delimiter: '/', prefix, ...(next && { 'continuation-token': next }) };
      const result = await this.line.ask(async () =>
        this.requests.documentIn(
          await this.requests.askForDocument({ method: 'GET', query }),
          'ListBucketResult',
          'list',
        ),
      );
      const names = childrenOf(result, 'Contents')
        .filter((entry) => !(Number.parseInt(textOf(entry, 'Size'), 10) < minBytes))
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

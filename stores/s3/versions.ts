import type { Line } from '../line/line.js';
import { type GetResult, type History, objectName, type Token, type Version } from '../store.js';
import { storeError } from './faults.js';
import { LABEL, type Requests } from './requests.js';
import { childrenOf, rootOf, textOf } from './xml.js';

/** The newest come first, so all must be gone through. This many are a million versions of one name. */
const MAX_PAGES = 1000;
const MAX_VERSIONS = 4096;

interface Change {
  readonly timeMs: number;
  /** Null for a deletion. */
  readonly id: string | null;
}

/** In the order of the document, which the parser does not keep between elements of different names. */
function changesIn(page: unknown, body: Buffer, key: string): Change[] {
  const left = { Version: childrenOf(page, 'Version'), DeleteMarker: childrenOf(page, 'DeleteMarker') };
  return [...body.toString().matchAll(/<(?:\w+:)?(Version|DeleteMarker)[\s>]/g)].flatMap(([, kind]) => {
    const element = left[kind as keyof typeof left].shift();
    const timeMs = Date.parse(textOf(element, 'LastModified'));
    if (textOf(element, 'Key') !== key || Number.isNaN(timeMs)) return [];
    return { timeMs, id: kind === 'Version' ? textOf(element, 'VersionId') : null };
  });
}

/** The old versions in a bucket with versioning. */
export class BucketHistory implements History {
  constructor(
    private readonly requests: Requests,
    private readonly line: Line,
  ) {}

  /** Versioning that was suspended has kept what came before. A key that may not ask may still list versions. */
  async isKept(): Promise<boolean> {
    return (await this.versioning().catch(() => null)) !== 'Off';
  }

  versioning(): Promise<string> {
    return this.line.ask(async () => {
      const reply = await this.requests.send({ method: 'GET', query: { versioning: '' } });
      // A service that has no versioning at all.
      if (reply.status === 501) return 'Off';
      const settings = reply.status === 200 ? rootOf(reply.body, 'VersioningConfiguration') : undefined;
      if (settings === undefined) throw this.requests.refusal(reply, 'list');
      return textOf(settings, 'Status') || 'Off';
    });
  }

  async versions(token: Token | null): Promise<Version[]> {
    // Times may be whole seconds, so the order of the listing decides between equal ones.
    const changes = (await this.list(token ? objectName(token) : LABEL)).reverse().sort((a, b) => a.timeMs - b.timeMs);
    return changes.flatMap(({ timeMs, id }, index) =>
      id === null ? [] : { id, fromMs: timeMs, toMs: changes[index + 1]?.timeMs ?? Number.POSITIVE_INFINITY },
    );
  }

  get(token: Token, { id }: Version, into: Buffer): Promise<GetResult> {
    return this.line.get(into.length, () => this.requests.getUnit(objectName(token), into, id));
  }

  readLabel({ id }: Version): Promise<Buffer | null> {
    return this.line.ask(() => this.requests.readLabel(id));
  }

  private async list(name: string): Promise<Change[]> {
    const { address } = this.requests;
    const key = address.prefix + name;
    let [changes, markers] = [[] as Change[], {}];
    for (let count = 0; count < MAX_PAGES; count++) {
      const query = { versions: '', prefix: key, ...markers };
      const [page, body] = await this.line.ask(async () => {
        const reply = await this.requests.askForDocument({ method: 'GET', query });
        return [this.requests.documentIn(reply, 'ListVersionsResult', 'read old versions'), reply.body] as const;
      });
      changes = [...changes, ...changesIn(page, body, key)].slice(-MAX_VERSIONS);
      if (textOf(page, 'IsTruncated') !== 'true' || textOf(page, 'NextKeyMarker') !== key) return changes;
      markers = { 'key-marker': key, 'version-id-marker': textOf(page, 'NextVersionIdMarker') };
    }
    throw storeError(address, ['unavailable', 'gives a list of versions that does not end. Check the server']);
  }
}

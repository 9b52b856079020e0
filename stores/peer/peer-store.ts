import { setTimeout as sleep } from 'node:timers/promises';
import {
  type GetResult,
  type History,
  MAX_LABEL_BYTES,
  type Space,
  type Store,
  StoreError,
  type Token,
  type Version,
} from '../store.js';
import { ClientNode } from './client-node.js';
import type { Answer } from './connection.js';
import { Link } from './link.js';
import { parsePeerAddress } from './peer-address.js';
import {
  encodeNumbers,
  MAX_DELETE_TOKENS,
  MAX_UNIT_BYTES,
  MAX_VERSIONS,
  type Method,
  NOTHING,
  NUMBER_BYTES,
  numberAt,
  STATUS,
  weightOf,
} from './protocol.js';
import { Window } from './window.js';

/** The pauses before a call that met the peer's rate limit is made again. */
const RATE_DELAYS_MS = [20, 40, 80, 160, 320, 640];
const UNITS_MS = { day: 86_400_000, hour: 3_600_000, minute: 60_000 };

interface Outcome extends Answer {
  epoch: string;
}

/** One space on one peer. Nothing the peer says is believed beyond its size and status. */
export class PeerStore implements Store {
  private readonly window = new Window();
  private writeCount = 0;
  /** The epoch and number of the last write that no flush has covered. */
  private unflushed: { epoch: string; count: number } | null = null;
  /** The number of the last write that a restart may have lost, until a flush has said so. */
  private lostCount = 0;

  readonly history: History = {
    isKept: async () => (await this.keptForMs()) > 0,
    versions: (token) => this.versions(token),
    get: (token, { fromMs }, into) => this.fetch('getOld', Buffer.concat([encodeNumbers([fromMs]), token]), into),
    readLabel: ({ fromMs }) => this.fetchLabel('getOld', encodeNumbers([fromMs])),
  };

  /** `release` is what `close` does. */
  constructor(
    private readonly link: Link,
    private readonly device: string,
    private readonly release: () => Promise<void>,
  ) {}

  get isFlushed(): boolean {
    return this.unflushed === null && this.lostCount === 0;
  }

  readLabel(): Promise<Buffer | null> {
    return this.fetchLabel('readLabel', NOTHING);
  }

  async writeLabel(label: Buffer): Promise<void> {
    await this.demand('writeLabel', () => label);
  }

  async deleteLabel(): Promise<void> {
    await this.demand('deleteLabel', () => NOTHING);
  }

  async put(token: Token, unit: Buffer): Promise<void> {
    this.requireSize(unit);
    this.wrote(await this.demand('put', () => Buffer.concat([token, unit]), unit.length));
  }

  async putNew(token: Token, unit: Buffer): Promise<boolean> {
    this.requireSize(unit);
    const method = (await this.link.session()).revision > 0 ? 'putNew' : 'put';
    const outcome = await this.call(method, () => Buffer.concat([token, unit]), unit.length);
    if (outcome.status === STATUS.taken) return false;
    if (outcome.status !== STATUS.ok) throw this.errorOf(outcome.status);
    this.wrote(outcome);
    return true;
  }

  get(token: Token, into: Buffer): Promise<GetResult> {
    return this.fetch('get', token, into);
  }

  async delete(tokens: readonly Token[]): Promise<void> {
    for (let start = 0; start < tokens.length; start += MAX_DELETE_TOKENS) {
      this.wrote(await this.demand('delete', () => Buffer.concat(tokens.slice(start, start + MAX_DELETE_TOKENS))));
    }
  }

  /** Tells of a restart once: to every flush under way when it is noticed. */
  async flush(): Promise<void> {
    const { unflushed, lostCount, writeCount } = this;
    const { epoch } = await this.demand('flush', () => NOTHING);
    if (this.unflushed === unflushed) this.unflushed = null;
    if (this.lostCount <= writeCount) this.lostCount = 0;
    if (lostCount > 0 || (unflushed && unflushed.epoch !== epoch)) {
      throw new StoreError(
        'unavailable',
        `${this.link.name} restarted before its last units were durable. Put them again.`,
      );
    }
  }

  async space(): Promise<Space> {
    const { status, payload } = await this.demand('space', () => NOTHING);
    if (payload.length !== 2 * NUMBER_BYTES) throw this.errorOf(status);
    const totalBytes = numberAt(payload, 0);
    const freeBytes = Math.min(totalBytes, numberAt(payload, 1));
    return { totalBytes, freeBytes, device: this.device };
  }

  async warnings(): Promise<string[]> {
    const keptMs = await this.keptForMs().catch(() => 0);
    if (keptMs === 0) return [];
    const [unit, unitMs] = Object.entries(UNITS_MS).find(([, ms]) => keptMs >= ms) ?? ['second', 1000];
    const count = Number((keptMs / unitMs).toPrecision(3));
    return [
      `${this.link.name} keeps what is deleted for ${count} ${unit}${count === 1 ? '' : 's'}, which lets \`scarfs recover --at\` undo an attack. ` +
        'For that long, deleted and moved units count against the quota, and still open with old keys.',
    ];
  }

  close(): Promise<void> {
    return this.release();
  }

  private async fetchLabel(method: Method, request: Buffer): Promise<Buffer | null> {
    const { status, payload } = await this.call(method, () => request);
    if (status === STATUS.absent) return null;
    if (status !== STATUS.ok || payload.length > MAX_LABEL_BYTES) throw this.errorOf(status);
    return Buffer.from(payload);
  }

  private async fetch(method: Method, what: Buffer, into: Buffer): Promise<GetResult> {
    this.requireSize(into);
    const request = Buffer.concat([what], what.length + 4);
    request.writeUInt32BE(into.length, what.length);
    const { status, payload } = await this.call(method, () => request, into.length);
    if (status === STATUS.absent) return 'absent';
    if (status === STATUS.damaged) return 'damaged';
    if (status !== STATUS.ok) throw this.errorOf(status);
    if (payload.length !== into.length) return 'damaged';
    payload.copy(into);
    return 'found';
  }

  private async keptForMs(): Promise<number> {
    if ((await this.link.session()).revision === 0) return 0;
    const { status, payload } = await this.demand('keeping', () => NOTHING);
    if (payload.length !== NUMBER_BYTES) throw this.errorOf(status);
    return numberAt(payload, 0);
  }

  private async versions(token: Token | null): Promise<Version[]> {
    const { status, payload } = await this.demand('versions', () => token ?? NOTHING);
    const count = payload.length / (2 * NUMBER_BYTES);
    if (!Number.isInteger(count) || count > MAX_VERSIONS) throw this.errorOf(status);
    return Array.from({ length: count }, (_, index) => ({
      fromMs: numberAt(payload, 2 * index),
      toMs: numberAt(payload, 2 * index + 1) || Number.POSITIVE_INFINITY,
      id: '',
    }));
  }

  private wrote({ epoch }: Outcome): void {
    if (this.unflushed && this.unflushed.epoch !== epoch) this.lostCount = this.unflushed.count;
    this.unflushed = { epoch, count: ++this.writeCount };
  }

  private async demand(method: Method, request: () => Buffer, unitBytes = 0): Promise<Outcome> {
    const outcome = await this.call(method, request, unitBytes);
    if (outcome.status !== STATUS.ok) throw this.errorOf(outcome.status);
    return outcome;
  }

  /** The request is built only when its turn comes, so that waiting calls hold no copy of a unit. */
  private call(method: Method, request: () => Buffer, unitBytes = 0): Promise<Outcome> {
    return this.window.run(weightOf(unitBytes), async () => {
      for (let attempt = 0; ; attempt++) {
        const { connection, epoch } = await this.link.session();
        const answer = await connection.ask(method, request());
        if (!answer) throw this.link.unreachable();
        const delayMs = RATE_DELAYS_MS[attempt];
        if (answer.status !== STATUS.tooFast || delayMs === undefined) return { ...answer, epoch };
        await sleep(delayMs * (0.5 + Math.random()));
      }
    });
  }

  private requireSize(unit: Buffer): void {
    if (unit.length <= MAX_UNIT_BYTES) return;
    throw new StoreError('refused', `A peer takes units of up to ${MAX_UNIT_BYTES} bytes. Choose a smaller unit size.`);
  }

  private errorOf(status: number): StoreError {
    const { name } = this.link;
    switch (status) {
      case STATUS.full:
        return new StoreError(
          'full',
          `${name} is full. Ask its owner for a larger quota or, unless it keeps what is deleted, delete something.`,
        );
      case STATUS.readOnly:
        return new StoreError('read-only', `${name} cannot write to its disk. Tell its owner.`);
      case STATUS.diskFault:
        return new StoreError('unavailable', `${name} has trouble with its disk. Tell its owner.`);
      case STATUS.tooFast:
        return new StoreError(
          'unavailable',
          `${name} limits the rate of requests. Try later, or ask its owner for more.`,
        );
      case STATUS.badRequest:
        return new StoreError(
          'refused',
          `${name} refused the size of a request. Check that it runs this version of scarfs.`,
        );
      default:
        return new StoreError('unavailable', `${name} gave an answer that makes no sense. Tell its owner.`);
    }
  }
}

export function openPeerStore(address: string): Store {
  const { secret, key, network } = parsePeerAddress(address, ['peer']);
  const node = new ClientNode(network, secret);
  const link = new Link(node, key);
  return new PeerStore(link, `peer ${key.toString('hex')}`, () => {
    link.close();
    return node.close();
  });
}

import { setTimeout as sleep } from 'node:timers/promises';
import { type GetResult, MAX_LABEL_BYTES, type Space, type Store, StoreError, type Token } from '../store.js';
import { ClientNode } from './client-node.js';
import type { Answer } from './connection.js';
import { Link } from './link.js';
import { parsePeerAddress } from './peer-address.js';
import {
  MAX_DELETE_TOKENS,
  MAX_UNIT_BYTES,
  type Method,
  NOTHING,
  SPACE_FIELD_BYTES,
  STATUS,
  TOKEN_BYTES,
  weightOf,
} from './protocol.js';
import { Window } from './window.js';

/** The pauses before a call that met the peer's rate limit is made again. */
const RATE_DELAYS_MS = [20, 40, 80, 160, 320, 640];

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

  /** `release` is what `close` does. */
  constructor(
    private readonly link: Link,
    private readonly device: string,
    private readonly release: () => Promise<void>,
  ) {}

  get isFlushed(): boolean {
    return this.unflushed === null && this.lostCount === 0;
  }

  async readLabel(): Promise<Buffer | null> {
    const { status, payload } = await this.call('readLabel', () => NOTHING);
    if (status === STATUS.absent) return null;
    if (status !== STATUS.ok || payload.length > MAX_LABEL_BYTES) throw this.errorOf(status);
    return Buffer.from(payload);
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

  async get(token: Token, into: Buffer): Promise<GetResult> {
    this.requireSize(into);
    const request = Buffer.concat([token], TOKEN_BYTES + 4);
    request.writeUInt32BE(into.length, TOKEN_BYTES);
    const { status, payload } = await this.call('get', () => request, into.length);
    if (status === STATUS.absent) return 'absent';
    if (status === STATUS.damaged) return 'damaged';
    if (status !== STATUS.ok) throw this.errorOf(status);
    if (payload.length !== into.length) return 'damaged';
    payload.copy(into);
    return 'found';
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
    if (payload.length !== 2 * SPACE_FIELD_BYTES) throw this.errorOf(status);
    const totalBytes = payload.readUIntBE(0, SPACE_FIELD_BYTES);
    const freeBytes = Math.min(totalBytes, payload.readUIntBE(SPACE_FIELD_BYTES, SPACE_FIELD_BYTES));
    return { totalBytes, freeBytes, device: this.device };
  }

  close(): Promise<void> {
    return this.release();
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
        return new StoreError('full', `${name} is full. Delete something, or ask its owner for a larger quota.`);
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

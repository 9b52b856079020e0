import { randomBytes } from 'node:crypto';
import { type FSWatcher, watch } from 'node:fs';
import type { SecretStream } from 'hyperdht';
import { clientKeyPair } from '../keys.js';
import { EPOCH_BYTES } from '../protocol.js';
import { GuestSpace, type Quota } from './guest-space.js';
import { invitationsFolder, readInvitations, SWARM_SPACE, secretOf, spaceFolder, type Terms } from './invitations.js';
import type { Settings } from './settings.js';

/** For file systems that tell of no changes. */
const POLL_MS = 2000;
/** How many seconds' worth of requests may come at once. */
const BURST_S = 2;

/** The holder of one invitation, or the client of the swarm. */
export class Guest {
  readonly epoch = randomBytes(EPOCH_BYTES);
  readonly streams = new Set<SecretStream>();
  private allowance: number;
  private countedAtMs = performance.now();

  constructor(
    readonly name: string,
    readonly space: GuestSpace,
    private readonly requestsPerS: number,
  ) {
    this.allowance = requestsPerS * BURST_S;
  }

  /** False if the guest is over its rate. */
  admit(): boolean {
    const nowMs = performance.now();
    const earned = ((nowMs - this.countedAtMs) / 1000) * this.requestsPerS;
    this.allowance = Math.min(this.allowance + earned, this.requestsPerS * BURST_S);
    this.countedAtMs = nowMs;
    if (this.allowance < 1) return false;
    this.allowance--;
    return true;
  }

  close(): Promise<void> {
    for (const stream of this.streams) stream.destroy();
    return this.space.close();
  }
}

/** Who may connect, by public key. Follows the invitations on disk. */
export class Guests {
  private readonly byKey = new Map<string, Guest>();
  private readonly keyByNonce = new Map<string, string>();
  private invitedKeys = new Set<string>();
  private readonly quota: Quota;
  private running: Promise<void> = Promise.resolve();
  private queued: Promise<void> | null = null;
  private timer: NodeJS.Timeout | undefined;
  private watcher: FSWatcher | undefined;
  private closed = false;

  constructor(
    private readonly dir: string,
    private readonly settings: Settings,
    private readonly report: (error: unknown) => void,
  ) {
    this.quota = { limitBytes: settings.quotaBytes, usedBytes: 0 };
  }

  async start(): Promise<void> {
    this.timer = setInterval(() => this.reload(), POLL_MS);
    try {
      this.watcher = watch(invitationsFolder(this.dir), () => this.reload()).on('error', () => {});
    } catch {
      // The timer is enough.
    }
    await this.reload();
  }

  find(publicKey: Buffer): Guest | undefined {
    return this.byKey.get(publicKey.toString('hex'));
  }

  /** True also for a guest whose space could not be opened. */
  isInvited(publicKey: Buffer): boolean {
    return this.invitedKeys.has(publicKey.toString('hex'));
  }

  /** Settles once the disk has been read after this call. If it cannot be read, the guests stay as they are. */
  reload(): Promise<void> {
    this.queued ??= this.running.then(() => {
      this.queued = null;
      return this.closed ? undefined : this.apply().catch(this.report);
    });
    this.running = this.queued;
    return this.queued;
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    this.watcher?.close();
    await this.running;
    const guests = [...this.byKey.values()];
    this.byKey.clear();
    await Promise.all(guests.map((guest) => guest.close()));
  }

  private async readWanted(): Promise<Map<string, Terms & { name: string }>> {
    const wanted = new Map<string, Terms & { name: string }>();
    if (this.settings.swarm)
      wanted.set(this.settings.swarm.id, { name: SWARM_SPACE, quotaBytes: null, keepDeletedMs: null });
    for (const invitation of await readInvitations(this.dir)) {
      const key =
        this.keyByNonce.get(invitation.nonce) ??
        clientKeyPair(secretOf(this.settings, invitation)).publicKey.toString('hex');
      this.keyByNonce.set(invitation.nonce, key);
      wanted.set(key, invitation);
    }
    for (const [nonce, key] of this.keyByNonce) if (!wanted.has(key)) this.keyByNonce.delete(nonce);
    return wanted;
  }

  private async apply(): Promise<void> {
    const wanted = await this.readWanted();
    this.invitedKeys = new Set(wanted.keys());
    const leaving = [...this.byKey].filter(([key, guest]) => wanted.get(key)?.name !== guest.name);
    for (const [key] of leaving) this.byKey.delete(key);
    await Promise.all(leaving.map(([, guest]) => guest.close()));
    for (const [key, { name, quotaBytes, keepDeletedMs }] of wanted) {
      const known = this.byKey.get(key);
      const space = known?.space ?? (await GuestSpace.open(spaceFolder(this.dir, name), this.quota).catch(this.report));
      if (!space) continue;
      space.own.limitBytes = quotaBytes ?? Number.POSITIVE_INFINITY;
      await space.kept.keepFor(keepDeletedMs ?? this.settings.keepDeletedMs).catch(this.report);
      space.expire(this.report);
      if (!known) this.byKey.set(key, new Guest(name, space, this.settings.requestsPerS));
    }
  }
}

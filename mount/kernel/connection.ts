import { closeSync } from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import type { MountOptions } from '../driver.js';
import { errnoOf } from '../errno.js';
import type { Eventually, FileSystem } from '../filesystem.js';
import type { Addon, Watch } from './addon.js';
import { whenKilled } from './interrupts.js';
import { Listings } from './listings.js';
import { Notices } from './notices.js';
import { expectsReply, INIT, INTERRUPT, mayBeAbandoned, operationFor, operationsUnder } from './opcodes.js';
import { OpenFiles } from './open-files.js';
import type { Operation, Session } from './operation.js';
import { OUT_HEADER_BYTES, Request } from './request.js';
import { Spin } from './spin.js';

const { EINTR, ENODEV, ENOENT } = constants.errno;
/** How long requests may keep timers and finished I/O waiting. */
const TURN_MS = 1;
const MAX_SPARE_REQUESTS = 16;

/** A request that waits for a store or a disk. The kernel bounds them: its background limit, and one per caller. */
interface Waiting {
  readonly request: Request;
  readonly answered: Promise<void>;
  interrupt?: NodeJS.Timeout;
  abandoned?: true;
}

/** Answers the requests on one FUSE descriptor, which it owns. */
export class Connection {
  /** False if the kernel and we share no version of the protocol, or it let go first. */
  readonly started: Promise<boolean>;
  readonly ended: Promise<void>;
  readonly session: Session;
  private onStarted!: (agreed: boolean) => void;
  private onStopped!: () => void;
  private watch: Watch | null;
  private request: Request;
  private readonly spare: Request[] = [];
  private readonly waiting = new Map<number, Waiting>();
  private readonly spin = new Spin();
  private readonly operationFor: (opcode: number) => Operation;

  constructor(
    private readonly addon: Addon,
    private readonly fd: number,
    fileSystem: FileSystem,
    private readonly options: MountOptions,
  ) {
    this.operationFor = operationsUnder(options);
    this.request = new Request(options.readOnly);
    this.session = {
      fileSystem,
      openFiles: new OpenFiles(fileSystem),
      listings: new Listings(fileSystem),
      notices: new Notices(addon, fd, options.onFault),
      readOnly: options.readOnly,
      pageBytes: addon.pageBytes(),
      features: { extendedSetxattr: false, dropsPrivileges: false, directWrites: false },
    };
    this.started = new Promise((resolve) => {
      this.onStarted = resolve;
    });
    this.ended = new Promise<void>((resolve) => {
      this.onStopped = resolve;
    }).then(() => this.finish());
    this.watch = addon.startWatch(fd, () => this.takeTurn());
    fileSystem.watch(this.session.notices);
  }

  get connected(): boolean {
    return this.watch !== null;
  }

  /** Cuts off whoever still uses the mount. */
  async close(): Promise<void> {
    // A notice under way may be waiting for one of our replies.
    await this.session.notices.close();
    this.stop();
    await this.ended;
  }

  private takeTurn(): void {
    const deadlineMs = performance.now() + TURN_MS;
    let maySpin = true;
    let spinUs = 0;
    do {
      const length = this.addon.receive(this.fd, this.request.bytes, spinUs);
      if (spinUs > 0) this.spin.record(length > 0);
      if (length === 0) return;
      if (length < 0) {
        if (length !== -ENODEV) this.options.onFault('receive', new Error(getSystemErrorName(length)));
        this.stop();
        return;
      }
      // What a waiting request needs can only happen once this turn is over.
      if (!this.serve(this.request)) maySpin = false;
      spinUs = maySpin ? this.spin.nextUs() : 0;
    } while (performance.now() < deadlineMs);
  }

  /** Returns false if the answer has to wait. */
  private serve(request: Request): boolean {
    request.parseHeader();
    if (request.opcode === INTERRUPT) {
      this.interrupt(request.get64(0));
      return true;
    }
    let result: Eventually<number>;
    try {
      result = this.operationFor(request.opcode)(request, this.session);
    } catch (error) {
      result = this.refusal(request, error);
    }
    if (typeof result !== 'number') {
      this.replyLater(request, result);
      return false;
    }
    if (expectsReply(request.opcode)) this.send(request.bytes, request.finish(result));
    if (request.opcode === INIT) this.onStarted(result >= 0);
    return true;
  }

  private replyLater(request: Request, pending: Promise<number>): void {
    const { id } = request;
    const reply = (result: number): void => {
      clearInterval(waiting.interrupt);
      this.waiting.delete(id);
      if (!waiting.abandoned) this.send(request.bytes, request.finish(result));
      if (this.spare.length < MAX_SPARE_REQUESTS) this.spare.push(request);
    };
    const waiting: Waiting = { request, answered: pending.then(reply, (error) => reply(this.refusal(request, error))) };
    this.waiting.set(id, waiting);
    this.request = this.spare.pop() ?? new Request(this.options.readOnly);
  }

  private interrupt(id: number): void {
    const waiting = this.waiting.get(id);
    if (waiting === undefined || !mayBeAbandoned(waiting.request.opcode)) return;
    waiting.interrupt ??= whenKilled(waiting.request.pid, () => {
      waiting.abandoned = true;
      waiting.request.finish(-EINTR);
      this.send(waiting.request.bytes, OUT_HEADER_BYTES);
    });
  }

  private refusal(request: Request, error: unknown): number {
    return -errnoOf(error, operationFor(request.opcode).name, this.options);
  }

  private send(reply: Buffer, lengthBytes: number): void {
    if (!this.connected) return;
    const status = this.addon.send(this.fd, reply, lengthBytes);
    // ENOENT: the kernel no longer waits for this reply.
    if (status < 0 && status !== -ENOENT && status !== -ENODEV) {
      this.options.onFault('reply', new Error(getSystemErrorName(status)));
    }
  }

  private stop(): void {
    if (this.watch === null) return;
    this.addon.stopWatch(this.watch);
    this.watch = null;
    this.session.fileSystem.watch(null);
    this.onStarted(false);
    this.onStopped();
  }

  private async finish(): Promise<void> {
    const { notices, openFiles } = this.session;
    await Promise.all([notices.close(), ...[...this.waiting.values()].map(({ answered }) => answered)]);
    closeSync(this.fd);
    try {
      openFiles.releaseAll();
    } catch (error) {
      this.options.onFault('release', error);
    }
  }
}

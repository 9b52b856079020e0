import { closedError } from '../gate.js';
import { Line } from '../line/line.js';
import {
  faultOf,
  type GetResult,
  isObjectName,
  type Listing,
  MAX_LABEL_BYTES,
  objectName,
  type Store,
  type Token,
} from '../store.js';
import { Bridge, type Outcome, type Request } from './bridge.js';
import { isAbsence, isDenial, isNoFile, NO_ANSWER, rcloneError } from './faults.js';
import { linesIn, Program } from './program.js';
import { locationOf, parseRcloneAddress, type RcloneAddress } from './rclone-address.js';

const LABEL = 'label';
/** rclone empties a file before it writes it, and removes it if that fails. This stands in meanwhile. */
const NEXT_LABEL = 'label.new';
/** To SFTP each is a login of its own. */
const MOST_AT_ONCE = 16;
const TIMEOUT_MS = 60_000;
/** Some backends say nothing until they have the whole folder. */
const LISTING_TIMEOUT_MS = 600_000;
const NO_SUCH_FOLDER_STATUS = 3;

/** By type of remote: how to have deleted files go at once. */
const KEEP_DELETED_FILES = new Map([
  ['drive', 'Set use_trash = false for the remote'],
  ['b2', 'Set hard_delete = true for the remote'],
  ...['onedrive', 'dropbox', 'box', 'pcloud', 'jottacloud', 'yandex', 'mega'].map(
    (type) => [type, 'Empty its bin from time to time'] as const,
  ),
]);

/** A folder in a remote of the user's own rclone, laid out like a folder on this machine. */
export class RcloneStore implements Store {
  readonly limitsItsWaits = true;
  private readonly address: RcloneAddress;
  private readonly line = new Line(MOST_AT_ONCE);
  private bridge: Promise<Bridge> | null = null;
  /** By file name: the end of the last request for it. */
  private readonly turns = new Map<string, Promise<unknown>>();
  private readonly errands = new Set<Program>();
  private isLabelled = false;
  private closed = false;

  readonly listing: Listing = {
    names: (minBytes = 0) => this.listNames(minBytes),
    deleteNames: (names) => this.line.askForEach(names.filter(isObjectName), (name) => this.remove(name)),
  };

  constructor(address: string) {
    this.address = parseRcloneAddress(address);
  }

  async readLabel(): Promise<Buffer | null> {
    const label = await this.readSmall(LABEL);
    const found = label?.length ? label : await this.readSmall(NEXT_LABEL);
    this.isLabelled ||= Boolean(found?.length);
    return found?.length ? found : label;
  }

  async writeLabel(label: Buffer): Promise<void> {
    await this.line.ask(() => this.write(NEXT_LABEL, label));
    if (!(await this.readSmall(LABEL))?.equals(label)) await this.line.ask(() => this.write(LABEL, label));
    this.isLabelled = true;
    await this.line.ask(() => this.remove(NEXT_LABEL));
  }

  async deleteLabel(): Promise<void> {
    this.isLabelled = false;
    for (const name of [NEXT_LABEL, LABEL]) await this.line.ask(() => this.remove(name));
  }

  put(token: Token, unit: Buffer): Promise<void> {
    return this.line.put(unit.length, () => this.write(objectName(token), unit));
  }

  get(token: Token, into: Buffer): Promise<GetResult> {
    return this.line.get(into.length, async () => {
      const outcome = await this.send({ method: 'GET', name: objectName(token), into });
      if ('sizeBytes' in outcome) return outcome.sizeBytes === into.length ? 'found' : 'damaged';
      if (isAbsence(outcome.reason)) return 'absent';
      if (isNoFile(outcome.reason)) return 'damaged';
      throw Object.assign(rcloneError(this.address, 'read', outcome.reason), { ofOneObject: isDenial(outcome.reason) });
    });
  }

  delete(tokens: readonly Token[]): Promise<void> {
    return this.listing.deleteNames(tokens.map(objectName));
  }

  /** rclone makes folders as it needs them, so on a server whose disk is not mounted, puts succeed in the wrong place. */
  async flush(): Promise<void> {
    if (!this.isLabelled || (await this.readLabel()) !== null) return;
    const subject = `The store rclone:${locationOf(this.address)}`;
    throw faultOf('unavailable', subject, 'has lost its label. Is its disk unplugged, or its folder moved?');
  }

  async space(): Promise<null> {
    return null;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.line.close();
    await Promise.all([this.bridge?.then((bridge) => bridge.stop()), ...[...this.errands].map((one) => one.stop())]);
  }

  async warnings(): Promise<string[]> {
    const start = `${this.address.remote}:`;
    let remedy: string | undefined;
    for await (const lines of this.errand(['listremotes', '--long'], null, TIMEOUT_MS)) {
      const [type = ''] = lines.flatMap(
        (line) => (line.startsWith(start) ? line.slice(start.length).match(/\S+/) : null) ?? [],
      );
      remedy ??= KEEP_DELETED_FILES.get(type);
    }
    const harm = 'Deleted and moved units then stay there for a time, may take up room, and still open with old keys';
    return remedy ? [`This provider keeps deleted files by default. ${harm}. ${remedy}.`] : [];
  }

  private readSmall(name: string): Promise<Buffer | null> {
    return this.line.ask(async () => {
      const into = Buffer.alloc(MAX_LABEL_BYTES);
      const outcome = await this.send({ method: 'GET', name, into });
      if ('sizeBytes' in outcome) return into.subarray(0, outcome.sizeBytes);
      if (isAbsence(outcome.reason)) return null;
      throw rcloneError(this.address, 'read', outcome.reason);
    });
  }

  private async write(name: string, body: Buffer): Promise<void> {
    const outcome = await this.send({ method: 'POST', name, body });
    if ('reason' in outcome) throw rcloneError(this.address, 'write', outcome.reason);
  }

  private async remove(name: string): Promise<void> {
    const outcome = await this.send({ method: 'DELETE', name });
    if ('reason' in outcome && !isAbsence(outcome.reason)) throw rcloneError(this.address, 'delete', outcome.reason);
  }

  /** The child's own listing goes into every folder below, and comes as one document of any length. */
  private async *listNames(minBytes: number): AsyncGenerator<string[]> {
    const args = ['lsf', '--files-only', '--format=p', '--recursive=false'];
    if (minBytes > 0) args.push(`--min-size=${minBytes}B`);
    for await (const lines of this.errand(args, locationOf(this.address), LISTING_TIMEOUT_MS)) {
      const names = lines.filter(isObjectName);
      if (names.length > 0) yield names;
    }
  }

  /** The output of a run of its own. */
  private async *errand(args: string[], location: string | null, timeoutMs: number): AsyncGenerator<string[]> {
    if (this.closed) throw closedError();
    const program = new Program(args, location);
    this.errands.add(program);
    const watch = this.line.watch(timeoutMs, () => void program.stop());
    try {
      for await (const lines of linesIn(program.socket)) {
        watch.progress();
        yield lines;
      }
      const { status, reason } = await program.ended;
      if (status !== 0 && status !== NO_SUCH_FOLDER_STATUS)
        throw rcloneError(this.address, 'list', reason || NO_ANSWER);
    } finally {
      watch.stop();
      await program.stop();
      this.errands.delete(program);
    }
  }

  private send(request: Request): Promise<Outcome> {
    const { name } = request;
    const sendNow = (): Promise<Outcome> => this.sendNow(request);
    const outcome = (this.turns.get(name) ?? Promise.resolve()).then(sendNow, sendNow).finally(() => {
      if (this.turns.get(name) === outcome) this.turns.delete(name);
    });
    this.turns.set(name, outcome);
    return outcome;
  }

  private async sendNow(request: Request): Promise<Outcome> {
    const bridge = await this.liveBridge();
    const watch = this.line.watch(TIMEOUT_MS, () => bridge.giveUp());
    try {
      const reason = await bridge.started;
      if (reason !== null) throw this.closed ? closedError() : rcloneError(this.address, 'start', reason);
      return await bridge.send(request, watch.progress);
    } finally {
      watch.stop();
    }
  }

  /** A child is started only when the last has gone. */
  private async liveBridge(): Promise<Bridge> {
    const known = this.bridge;
    const last = await known;
    if (this.closed) throw closedError();
    if (last && !last.isEnding) return last;
    if (this.bridge === known) {
      this.bridge = Promise.resolve(last?.stop()).then(() => new Bridge(locationOf(this.address)));
    }
    return this.bridge as Promise<Bridge>;
  }
}

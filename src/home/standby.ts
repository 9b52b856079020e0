import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { NONCE_BYTES, seal, unseal } from '../codec/box.js';
import { KEY_BYTES } from '../codec/codec.js';
import { encodeValue, ValueReader } from '../codec/values.js';
import type { Extent } from '../keylist/extent.js';
import type { KeyList } from '../keylist/keylist.js';
import type { World } from '../world.js';
import { type Home, syncPath } from './home.js';

const MIB = 1024 * 1024;
const MAX_BYTES = 8 * MIB;
const MAX_STRIPES = 8;
const MAX_FILES = 1024;
/** The home's disk must have this much free, and several times what is to be written. */
const LEFT_FREE_BYTES = 8 * MIB;
const ROOM_FACTOR = 8;

/** Nothing but a take-over needs these files, so a disk that refuses them must fail no write, fsync or read. */
function unlessDiskFails(work: () => void): void {
  try {
    work();
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).syscall) throw error;
  }
}

/**
 * The bytes of the newest chunks that were shared and not stored, until the pool knows of them. Without deduplication
 * they would wait in the journal, and could be copied out after another writer has moved or deleted the stripes.
 * They stay out of the key-list, whose commits must fit a full disk.
 */
export class Standby {
  /** By name in hex, the oldest first. */
  private readonly unwritten = new Map<string, Buffer>();
  private unwrittenBytes = 0;
  private limitBytes = 0;
  /** The oldest first. */
  private files: { number: number; sizeBytes: number }[] = [];
  /** What the files hold, once a read has needed it. */
  private written: Map<string, Buffer> | undefined;

  constructor(
    private readonly home: Home,
    private readonly keyList: KeyList,
    private readonly world: World,
  ) {
    unlessDiskFails(() => {
      const numbers = readdirSync(home.standbyPath).map(Number).filter(Number.isInteger);
      for (const number of numbers.sort((a, b) => a - b))
        this.files.push({ number, sizeBytes: statSync(this.pathOf(number)).size });
    });
  }

  /** Takes a copy, unless the chunk lies so far into its file that one large file would push all others out. */
  keep(chunk: { name: Buffer; start: number; bytes: Buffer }, stripeBytes: number): void {
    this.limitBytes = Math.min(MAX_STRIPES * stripeBytes, MAX_BYTES);
    if (chunk.start >= this.limitBytes / 2) return;
    const name = chunk.name.toString('hex');
    const bytes = this.unwritten.get(name) ?? Buffer.from(chunk.bytes);
    if (!this.unwritten.delete(name)) this.unwrittenBytes += bytes.length;
    this.unwritten.set(name, bytes);
    for (const [oldest, { length }] of this.unwritten) {
      if (this.unwrittenBytes <= this.limitBytes) break;
      this.unwritten.delete(oldest);
      this.unwrittenBytes -= length;
    }
  }

  /** Makes the copies durable, if there is room. The key may be a new row, so call it before the rows are journaled. */
  write(): void {
    const { home, keyList, world } = this;
    if (this.unwritten.size === 0) return;
    if (world.freeBytes(home.folder) < LEFT_FREE_BYTES + ROOM_FACTOR * this.unwrittenBytes) return;
    const key = keyList.state.get('standbyKey') ?? world.randomBytes(KEY_BYTES).toString('hex');
    keyList.state.set('standbyKey', key);
    const box = seal(Buffer.from(key, 'hex'), world.randomBytes(NONCE_BYTES), encodeValue([...this.unwritten]));
    const number = (this.files.at(-1)?.number ?? 0) + 1;
    this.files.push({ number, sizeBytes: box.length });
    this.forgetUnwritten();
    unlessDiskFails(() => {
      if (mkdirSync(home.standbyPath, { recursive: true, mode: 0o700 })) syncPath(home.folder);
      writeFileSync(this.pathOf(number), box, { mode: 0o600, flush: true });
      syncPath(home.standbyPath);
      this.removeOldest();
    });
  }

  /** False if the extent's chunk is not kept. */
  read({ chunk, chunkAt, length }: Extent, into: Buffer): boolean {
    if (!chunk) return false;
    const name = chunk.toString('hex');
    this.written ??= this.load();
    const bytes = this.unwritten.get(name) ?? this.written.get(name);
    const [from, to] = [chunkAt ?? 0, (chunkAt ?? 0) + length];
    if (!bytes || to > bytes.length) return false;
    bytes.copy(into, 0, from, to);
    return true;
  }

  clear(): void {
    this.forgetUnwritten();
    if (this.files.length === 0) return;
    this.files = [];
    this.keyList.state.remove('standbyKey');
    unlessDiskFails(() => rmSync(this.home.standbyPath, { recursive: true, force: true }));
  }

  private forgetUnwritten(): void {
    if (this.unwritten.size > 0) this.unwritten.clear();
    this.unwrittenBytes = 0;
    this.written = undefined;
  }

  /** Those that the newer ones fill the limit without. */
  private removeOldest(): void {
    let newerBytes = this.files.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0);
    for (let [oldest] = this.files; oldest; [oldest] = this.files) {
      newerBytes -= oldest.sizeBytes;
      if (newerBytes < this.limitBytes && this.files.length <= MAX_FILES) return;
      rmSync(this.pathOf(oldest.number), { force: true });
      this.files.shift();
    }
  }

  /** Passes over files that were cut short or damaged. */
  private load(): Map<string, Buffer> {
    const chunks = new Map<string, Buffer>();
    const key = this.keyList.state.get('standbyKey');
    for (const { number } of key ? this.files : []) {
      unlessDiskFails(() => {
        const plain = unseal(Buffer.from(key as string, 'hex'), readFileSync(this.pathOf(number)));
        if (!plain) return;
        for (const [name, bytes] of new ValueReader(plain, 'A standby file').value() as [string, Buffer][])
          chunks.set(name, bytes);
      });
    }
    return chunks;
  }

  private pathOf(number: number): string {
    return join(this.home.standbyPath, `${number}`);
  }
}

import {
  closeSync,
  copyFileSync,
  existsSync,
  fsyncSync,
  linkSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmdirSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { messageOf, ScarfsError } from '../errors.js';
import { UnsyncedMark } from './unsynced-mark.js';

const KEY_FILE = 'key';
const KEY_LIST = 'key-list';
const JOURNAL = 'journal';
const STANDBY = 'standby';
const SET_ASIDE = 'set-aside';
export const DAMAGED_JOURNAL = 'damaged-journal';
/** SQLite keeps these beside a database. */
const KEY_LIST_ENDINGS = ['-wal', '-journal', ''];

export function hasVolume(home: string): boolean {
  return existsSync(join(home, KEY_FILE));
}

export function isOutOfSpace(error: unknown): boolean {
  const { code } = error as NodeJS.ErrnoException;
  return code === 'ENOSPC' || code === 'EDQUOT';
}

export function syncPath(path: string): void {
  const descriptor = openSync(path, 'r');
  try {
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** The folder of a volume's local state. It holds a volume from the moment it has a key file. */
export class Home {
  readonly folder: string;
  readonly unsynced: UnsyncedMark;
  /** The outermost folder that had to be made for it. */
  private readonly made: string | undefined;
  private adopted = false;

  constructor(folder: string) {
    try {
      const made = mkdirSync(folder, { recursive: true, mode: 0o700 });
      this.made = made && realpathSync(made);
      this.folder = realpathSync(folder);
    } catch (cause) {
      throw new ScarfsError('failed', `${folder} cannot be the home: ${messageOf(cause)}. Choose another with --home.`);
    }
    this.unsynced = new UnsyncedMark(
      this.folder,
      () => syncPath(this.folder),
      () => hasVolume(this.folder),
    );
  }

  get lockPath(): string {
    return join(this.folder, 'lock');
  }

  get keyListPath(): string {
    return join(this.folder, KEY_LIST);
  }

  /** Where a key-list is built before it takes the place of the real one. */
  get draftPath(): string {
    return join(this.folder, 'draft');
  }

  /** Where a follower keeps the key-list that a draft has replaced, while it compares the two. */
  get previousPath(): string {
    return join(this.folder, 'previous');
  }

  get journalPath(): string {
    return join(this.folder, JOURNAL);
  }

  get standbyPath(): string {
    return join(this.folder, STANDBY);
  }

  get ballastPath(): string {
    return join(this.folder, 'ballast');
  }

  /** A superseded state, kept so that what never reached the pool can be copied out. It never catches up. */
  get isSetAside(): boolean {
    return existsSync(join(this.folder, SET_ASIDE));
  }

  /** Set for a home that shows the stores as they were at this time. It counts as set aside. */
  get earlierTimeMs(): number | undefined {
    return (this.isSetAside && Number(readFileSync(join(this.folder, SET_ASIDE), 'utf8'))) || undefined;
  }

  /** For a home that has no volume yet. */
  noteEarlierTime(timeMs: number | undefined): void {
    const path = join(this.folder, SET_ASIDE);
    if (timeMs === undefined) rmSync(path, { force: true });
    else {
      writeFileSync(path, `${timeMs}\n`);
      syncPath(path);
    }
  }

  /** Damage found while the volume was in use, for the next opening to repair. */
  get knownDamaged(): boolean {
    return existsSync(join(this.folder, 'damaged'));
  }

  noteDamage(): void {
    writeFileSync(join(this.folder, 'damaged'), '');
  }

  full(): ScarfsError {
    return new ScarfsError('full', `The disk that holds ${this.folder} is full. Free some space on it.`);
  }

  readKeyFile(): Buffer {
    return readFileSync(join(this.folder, KEY_FILE));
  }

  writeKeyFile(bytes: Buffer): void {
    const draft = join(this.folder, `${KEY_FILE}.new`);
    try {
      writeFileSync(draft, bytes, { mode: 0o600 });
      syncPath(draft);
    } catch (error) {
      throw isOutOfSpace(error) ? this.full() : error;
    }
    renameSync(draft, join(this.folder, KEY_FILE));
    syncPath(this.folder);
    syncPath(dirname(this.folder));
  }

  /** Takes back what a failed `init` or `recover` has made. Does nothing to a home with a volume. */
  removeUnused(): void {
    if (hasVolume(this.folder)) return;
    this.dropDraft();
    this.noteEarlierTime(undefined);
    rmSync(this.lockPath, { force: true });
    if (!this.made && !this.adopted) return;
    for (const ending of KEY_LIST_ENDINGS) rmSync(this.keyListPath + ending, { force: true });
    rmSync(this.journalPath, { recursive: true, force: true });
    for (
      let path = this.folder;
      this.made && path.startsWith(this.made) && readdirSync(path).length === 0;
      path = dirname(path)
    ) {
      rmdirSync(path);
    }
  }

  dropDraft(): void {
    for (const path of [this.draftPath, this.previousPath])
      for (const ending of KEY_LIST_ENDINGS) rmSync(path + ending, { force: true });
  }

  /** SQLite leaves its log beside a closed file that had no room to take it in. */
  requireWholeDraft(): void {
    if (existsSync(`${this.draftPath}-wal`)) throw this.full();
  }

  /** Both must be closed. The journal stays, and a crash leaves one key-list or the other. */
  exchangeDraft(): void {
    try {
      linkSync(this.keyListPath, this.previousPath);
    } catch {
      // Not every file system has hard links.
      copyFileSync(this.keyListPath, this.previousPath);
    }
    if (existsSync(`${this.keyListPath}-wal`)) renameSync(`${this.keyListPath}-wal`, `${this.previousPath}-wal`);
    renameSync(this.draftPath, this.keyListPath);
    syncPath(this.folder);
  }

  /** Moves the key-list and the journal into a home of their own, and returns its path. */
  setAside(nowMs: number): string {
    const aside = join(this.folder, `${SET_ASIDE}-${new Date(nowMs).toISOString().replace(/[:.]/g, '-')}`);
    mkdirSync(aside, { recursive: true, mode: 0o700 });
    writeFileSync(join(aside, SET_ASIDE), '');
    writeFileSync(join(aside, KEY_FILE), this.readKeyFile(), { mode: 0o600 });
    for (const name of [...KEY_LIST_ENDINGS.map((ending) => KEY_LIST + ending).reverse(), JOURNAL, STANDBY]) {
      if (existsSync(join(this.folder, name))) renameSync(join(this.folder, name), join(aside, name));
    }
    syncPath(aside);
    return aside;
  }

  /** The folders with states that were set aside, and with damaged parts of the journal. */
  keptAside(): string[] {
    const isKept = (name: string): boolean => name.startsWith(`${SET_ASIDE}-`) || name === DAMAGED_JOURNAL;
    return readdirSync(this.folder)
      .filter(isKept)
      .map((name) => join(this.folder, name));
  }

  /** The draft must be closed. A crash in between leaves no key-list, which is then rebuilt again. */
  adoptDraft(): void {
    for (const ending of KEY_LIST_ENDINGS.toReversed()) rmSync(this.keyListPath + ending, { force: true });
    for (const path of [this.journalPath, this.standbyPath]) rmSync(path, { recursive: true, force: true });
    syncPath(this.folder);
    renameSync(this.draftPath, this.keyListPath);
    this.adopted = true;
    rmSync(join(this.folder, 'damaged'), { force: true });
    syncPath(this.folder);
  }
}

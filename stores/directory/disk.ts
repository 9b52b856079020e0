import type { GetResult } from '../store.js';

export const LABEL_FILE = 'label';

/** Repeated in native/disk.h. */
export const MAX_UNITS_PER_CALL = 8;

/** 2000-01-01, which every file system can hold. */
export const FILE_TIME_S = 946_684_800;

/** The code of the error for a folder that does not hold the label expected. */
export const WRONG_LABEL = 'ELABEL';
/** The code of the error for a file that was written, and is no longer there to be made durable. */
export const VANISHED = 'EVANISHED';

export interface Folder {
  readonly path: string;
  /** If not null, nothing is changed in a folder without this label, and nothing counts as absent from it. */
  readonly label: Buffer | null;
}

/**
 * The file operations of a directory store. Each uses one thread of the pool at a time, keeps no
 * descriptor, and rejects with an error whose `code` is an errno name or one of the two above.
 */
export interface Disk {
  /** Each takes up to `MAX_UNITS_PER_CALL` names, and a buffer for each. */
  put(folder: Folder, names: readonly string[], units: readonly Buffer[]): Promise<void>;
  /** False for each name that is taken. */
  putNew(folder: Folder, names: readonly string[], units: readonly Buffer[]): Promise<boolean[]>;
  get(folder: Folder, names: readonly string[], into: readonly Buffer[]): Promise<GetResult[]>;
  remove(folder: Folder, names: readonly string[]): Promise<void>;
  /** Makes these files, and the folder's list of names, durable. */
  sync(folder: Folder, names: readonly string[]): Promise<void>;
}

export function codeOf(error: unknown): string {
  return (error as NodeJS.ErrnoException | null)?.code ?? '';
}

export function codedError(code: string): Error {
  return Object.assign(new Error(code), { code });
}

/** For `catch`: these codes give null, and every other error is thrown again. */
export function tolerate(...codes: readonly string[]): (error: unknown) => null {
  return (error) => {
    if (codes.includes(codeOf(error))) return null;
    throw error;
  };
}

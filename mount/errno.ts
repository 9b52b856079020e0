import { constants } from 'node:os';
import type { MountOptions } from './driver.js';
import { FsError } from './filesystem.js';

/** The positive errno for what a file system threw. */
export function errnoOf(error: unknown, operation: string, options: MountOptions): number {
  if (error instanceof FsError) return constants.errno[error.code] ?? constants.errno.EIO;
  options.onFault(operation, error);
  return constants.errno.EIO;
}

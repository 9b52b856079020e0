import { createRequire } from 'node:module';
import { getSystemErrorMap } from 'node:util';
import { FsError } from '../../../mount/filesystem.js';
import { type ErrorKind, messageOf, ScarfsError } from '../../errors.js';
import { EXIT } from './exit.js';

/** An error as it is shown to the user, and as it travels from the daemon. */
export interface Failure {
  kind: ErrorKind | 'interrupted';
  message: string;
}

const MISSING_ADDON = /Could not locate the bindings file|NODE_MODULE_VERSION|Cannot find module '[^']*\.node'/;

function missingAddonAdvice(): string {
  // As a project's dependency, scarfs has its own dependencies beside it, out of reach of a rebuild in its folder.
  const sqlite = createRequire(import.meta.url).resolve('better-sqlite3-multiple-ciphers');
  const root = sqlite.slice(0, sqlite.lastIndexOf('/node_modules/'));
  return (
    'A native part of scarfs is not built for this Node: install scripts were blocked, there was no compiler, or ' +
    'Node has been upgraded. Install a compiler (Debian: apt install build-essential python3), then run ' +
    `"npm rebuild --ignore-scripts=false" in ${root}`
  );
}

function isMissingAddon(error: unknown): boolean {
  return error instanceof Error && (MISSING_ADDON.test(error.message) || MISSING_ADDON.test(messageOf(error.cause)));
}

/** What the system calls this error, such as "no such file or directory". */
export function systemReason(error: unknown): string {
  const code = (error as { code?: unknown } | null)?.code;
  for (const [name, text] of getSystemErrorMap().values()) if (name === code) return text;
  return messageOf(error);
}

export function describeFailure(error: unknown): Failure {
  if (isMissingAddon(error)) return { kind: 'failed', message: missingAddonAdvice() };
  if (error instanceof ScarfsError) return { kind: error.kind, message: error.message };
  if (error instanceof Error && error.name === 'AbortError') {
    return { kind: 'interrupted', message: 'Interrupted. Run the command again to finish the work.' };
  }
  if (error instanceof FsError && error.message === error.code) return { kind: 'failed', message: systemReason(error) };
  const { syscall, path } = (error ?? {}) as NodeJS.ErrnoException;
  if (syscall && path) return { kind: 'failed', message: `Cannot ${syscall} ${path}: ${systemReason(error)}.` };
  return { kind: 'failed', message: messageOf(error) };
}

/** For a check of arguments whose own errors are not classed as wrong usage. */
export function asUsage<Result>(check: () => Result): Result {
  try {
    return check();
  } catch (cause) {
    throw new ScarfsError('usage', messageOf(cause), { cause });
  }
}

export function errorFrom({ kind, message }: Failure): Error {
  return kind === 'interrupted' ? new DOMException(message, 'AbortError') : new ScarfsError(kind, message);
}

export function exitStatusOf({ kind }: Failure): number {
  return kind === 'usage' || kind === 'unreadable' || kind === 'interrupted' ? EXIT[kind] : EXIT.failed;
}

/** Classed by what to do next. The command line maps each kind to an exit status. */
export type ErrorKind =
  /** The request itself is wrong. */
  | 'usage'
  | 'wrong-passphrase'
  /** Stored bytes are not what this format allows. */
  | 'damaged'
  /** Written by a later version, and left untouched. */
  | 'newer-format'
  /** Too few good units of a stripe can be had. */
  | 'unreadable'
  /** Too few stores answer. It may pass. */
  | 'offline'
  | 'full'
  /** Another process has this home open. */
  | 'busy'
  /** Another machine is the writer, or the volume was opened read-only. */
  | 'not-writer'
  | 'failed';

/** The message is for the user: it names the subject, the cause and the way out. */
export class ScarfsError extends Error {
  constructor(
    readonly kind: ErrorKind,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = 'ScarfsError';
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function isKind(error: unknown, ...kinds: ErrorKind[]): error is ScarfsError {
  return error instanceof ScarfsError && kinds.includes(error.kind);
}

/** For a `catch` of a step that may rightly be refused for now. */
export function ignoreRefusal(error: unknown): void {
  if (!isKind(error, 'offline', 'full', 'not-writer')) throw error;
}

export function unlessRefused(step: () => void): void {
  try {
    step();
  } catch (error) {
    ignoreRefusal(error);
  }
}

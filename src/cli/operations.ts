import type { Drive } from '../files/drive-api.js';
import type { Job } from '../volume/options.js';

/**
 * Work on an open drive: in the daemon if the volume is mounted, else in the command's own process.
 * Requests and results may hold JSON values and Buffers. The daemon has another working directory, so
 * local paths must be absolute, and it serves the mount, so it must not touch them synchronously.
 */
export interface Operation<Request, Result> {
  /** Whether the request needs to write to the pool. */
  writes(request: Request): boolean;
  run(drive: Drive, request: Request, job: Job): Promise<Result>;
}

type Run<Request, Result> = Operation<Request, Result>['run'];

function reading<Request, Result>(run: Run<Request, Result>): Operation<Request, Result> {
  return { writes: () => false, run };
}

function writing<Request, Result>(run: Run<Request, Result>): Operation<Request, Result> {
  return { writes: () => true, run };
}

/** Loaded by `--help`, so an entry imports what it needs inside its function. */
export const OPERATIONS = {
  status: reading((drive, _request: null) => drive.status()),
  sync: writing((drive, _request: null, job) => drive.sync(job)),
};

export type OperationName = keyof typeof OPERATIONS;
export type RequestOf<Name extends OperationName> = Parameters<(typeof OPERATIONS)[Name]['run']>[1];
export type ResultOf<Name extends OperationName> = Awaited<ReturnType<(typeof OPERATIONS)[Name]['run']>>;

export function findOperation(name: string): Operation<unknown, unknown> | null {
  return Object.hasOwn(OPERATIONS, name) ? OPERATIONS[name as OperationName] : null;
}

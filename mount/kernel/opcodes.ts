import { constants } from 'node:os';
import type { MountOptions } from '../driver.js';
import { mustSync } from '../flags.js';
import { after, type Operation } from './operation.js';
import * as attributes from './operations/attributes.js';
import * as data from './operations/data.js';
import { init } from './operations/init.js';
import * as names from './operations/names.js';
import * as xattrs from './operations/xattrs.js';

export const INIT = 26;
export const INTERRUPT = 36;
const FORGET = 2;
const BATCH_FORGET = 42;
const READ = 15;
const FSYNC = 20;
const FSYNCDIR = 30;

const OPERATIONS: Readonly<Record<number, Operation>> = {
  1: names.lookup,
  [FORGET]: names.forget,
  3: attributes.getattr,
  4: attributes.setattr,
  5: attributes.readlink,
  6: names.symlink,
  8: names.mknod,
  9: names.mkdir,
  10: names.unlink,
  11: names.rmdir,
  12: names.rename,
  13: names.link,
  14: data.open,
  [READ]: data.read,
  16: data.write,
  17: attributes.statfs,
  18: data.release,
  [FSYNC]: data.fsync,
  21: xattrs.setxattr,
  22: xattrs.getxattr,
  23: xattrs.listxattr,
  24: xattrs.removexattr,
  [INIT]: init,
  [FSYNCDIR]: data.fsync,
  35: names.create,
  [BATCH_FORGET]: names.batchForget,
  43: data.fallocate,
  44: names.readdirplus,
  45: names.rename2,
  46: data.lseek,
  47: data.copyFileRange,
  51: names.tmpfile,
};

/** The kernel remembers this answer, and does without: that is how FLUSH and OPENDIR cost no round trips. */
function unsupported(): number {
  return -constants.errno.ENOSYS;
}

export function operationFor(opcode: number): Operation {
  return OPERATIONS[opcode] ?? unsupported;
}

const NAME_CHANGES: readonly Operation[] = [
  names.create,
  names.mknod,
  names.mkdir,
  names.symlink,
  names.link,
  names.unlink,
  names.rmdir,
  names.rename,
  names.rename2,
];
const NODE_CHANGES: readonly Operation[] = [
  attributes.setattr,
  xattrs.setxattr,
  xattrs.removexattr,
  data.fallocate,
  data.copyFileRange,
];

/** `operationFor`, with a sync after the changes for which the mount's flags ask for one. */
export function operationsUnder(options: MountOptions): (opcode: number) => Operation {
  const synced = [
    ...(mustSync(options, 'name') ? NAME_CHANGES : []),
    ...(mustSync(options, 'node') ? NODE_CHANGES : []),
  ];
  return synced.length === 0 ? operationFor : (opcode) => withSync(operationFor(opcode), synced);
}

function withSync(operation: Operation, synced: readonly Operation[]): Operation {
  if (!synced.includes(operation)) return operation;
  return (request, session) =>
    after(operation(request, session), (result) => after(session.fileSystem.fsync(request.ino), () => result));
}

export function expectsReply(opcode: number): boolean {
  return opcode !== FORGET && opcode !== BATCH_FORGET;
}

/** A change must be seen through, or it could land on top of a later one. */
export function mayBeAbandoned(opcode: number): boolean {
  return opcode === READ || opcode === FSYNC || opcode === FSYNCDIR;
}

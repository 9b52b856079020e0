import { readFileSync } from 'node:fs';
import { posix } from 'node:path';
import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import { lastMountPoint } from '../mounts/last-mount-point.js';
import { isInside, resolveLinks } from './local-paths.js';
import { homeOf } from './options.js';

/** Node turns the bytes of an argument that are not UTF-8 into U+FFFD. This puts them back. */
export function restoreBytes(path: string, argument: string): Buffer {
  if (process.platform !== 'linux' || !argument.includes('\ufffd')) return Buffer.from(path);
  const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');
  const typed = readFileSync('/proc/self/cmdline', 'latin1').split('\0');
  const matches = new Set(typed.filter((raw) => bytesOf(raw).toString() === argument));
  if (matches.size > 1) throw new ScarfsError('usage', `Two paths read as ${argument}. Give one at a time.`);
  const rawNames = [...matches].flatMap((raw) => raw.split('/'));
  const names = path.split('/').map((name) => {
    return rawNames.find((raw) => bytesOf(raw).toString() === name) ?? Buffer.from(name).toString('latin1');
  });
  return bytesOf(names.join('/'));
}

/** Turns a PATH argument, which is inside the volume or under its last mount point, into a path from its root. */
export async function volumePath(command: Command, argument: string, base = '/'): Promise<Buffer> {
  if (argument === '') throw new ScarfsError('usage', 'A path is empty. Give / for the whole volume.');
  const mountPoint = await lastMountPoint(homeOf(command));
  let path = posix.resolve(base, argument);
  if (mountPoint !== null) {
    const local = await resolveLinks(argument, mountPoint);
    if (isInside(local, mountPoint)) path = local.slice(mountPoint.length);
  }
  return restoreBytes(posix.resolve('/', path), argument);
}

/** The same, but a path that begins with `./` or `../` is that of a local file, whose copy is meant. */
export function pathToLookAt(command: Command, argument: string): Promise<Buffer> {
  return volumePath(command, argument, /^\.\.?\/./.test(argument) ? process.cwd() : '/');
}

import { type StdioOptions, spawn } from 'node:child_process';
import { accessSync, constants } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';
import { MountError } from './driver.js';

const TIMEOUT_MS = 60_000;
const SYSTEM_FOLDERS = ['/usr/bin', '/bin', '/usr/sbin', '/sbin'];

/** The path of the first of these programs that is installed. */
export function findProgram(...names: string[]): string | null {
  const folders = [...(process.env.PATH ?? '').split(delimiter).filter(isAbsolute), ...SYSTEM_FOLDERS];
  for (const path of names.flatMap((name) => folders.map((folder) => join(folder, name)))) {
    try {
      accessSync(path, constants.X_OK);
      return path;
    } catch {
      // Not in this folder.
    }
  }
  return null;
}

/**
 * Runs a mount program without a shell. Resolves to null if it succeeded, else to its complaint, in English.
 * `socket` is where fusermount sends the FUSE descriptor.
 */
export function runProgram(path: string, args: string[], socket?: number): Promise<string | null> {
  const env: NodeJS.ProcessEnv = { PATH: process.env.PATH, LC_ALL: 'C' };
  const stdio: StdioOptions = ['ignore', 'ignore', 'pipe'];
  if (socket !== undefined) env._FUSE_COMMFD = String(stdio.push(socket) - 1);
  return new Promise((resolve, reject) => {
    const child = spawn(path, args, { cwd: '/', env, stdio, timeout: TIMEOUT_MS });
    let complaint = '';
    child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      complaint += text;
    });
    child.on('error', (error) => reject(new MountError(`cannot run ${path}: ${error.message}`)));
    child.on('close', (status, signal) => {
      resolve(status === 0 ? null : complaint.trim() || `${path} ended with ${signal ?? `status ${status}`}`);
    });
  });
}

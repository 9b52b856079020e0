import { ScarfsError } from '../../errors.js';

let claimant: string | undefined;

export function isStandardInput(path: string | undefined): boolean {
  return path === '-' || path === '/dev/stdin';
}

/** A second reader would find it empty, and might store that. `what` is "the passphrase" or the like. */
export function standardInput(what: string): NodeJS.ReadStream {
  if (claimant !== undefined) {
    const both = claimant === what ? `${what} twice` : `both ${claimant} and ${what}`;
    throw new ScarfsError('usage', `Standard input cannot give ${both}. Name a file for one of them.`);
  }
  claimant = what;
  return process.stdin;
}

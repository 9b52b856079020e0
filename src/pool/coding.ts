import { MAX_UNITS } from '../codec/codec.js';
import { ScarfsError } from '../errors.js';

export const DEFAULT_UNIT_BYTES = 256 * 1024;

export function defaultK(n: number): number {
  if (n <= 3) return Math.max(1, n - 1);
  return n <= 6 ? n - 2 : n - 3;
}

export function defaultCoding(stores: number): { k: number; n: number } {
  const n = Math.min(stores, 11);
  return { k: defaultK(n), n };
}

/** How many units must be stored for a stripe to count as written. */
export function quorumOf({ k, n }: { k: number; n: number }): number {
  return n - k < 2 ? k : k + 1;
}

export function requireCoding(k: number, n: number, domains: number, hasSwarm = false): void {
  const refuse = (message: string): never => {
    throw new ScarfsError('usage', message);
  };
  if (!Number.isInteger(n) || n < 1 || n > MAX_UNITS) refuse(`n is ${n}, but must be from 1 to ${MAX_UNITS}.`);
  if (!Number.isInteger(k) || k < 1) refuse(`k is ${k}, but must be at least 1.`);
  if (k > n) refuse(`k (${k}) is more than n (${n}): a stripe cannot need more units than it has. Lower k or raise n.`);
  if (n <= domains) return;
  if (hasSwarm) {
    const found =
      domains === 1 ? 'is only 1 running swarm member' : `are only ${domains} running swarm members or stores`;
    refuse(`n is ${n}, but there ${found}. Start more members or lower n.`);
  }
  const found = domains === 1 ? 'is only 1 store' : `are only ${domains} stores`;
  refuse(`n is ${n}, but there ${found}, counting those of one failure domain as one. Add stores or lower n.`);
}

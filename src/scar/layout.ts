import { MAX_UNITS } from '../codec/codec.js';
import { ScarfsError } from '../errors.js';
import { defaultK } from '../pool/coding.js';
import { type Layout, MAX_DECOYS } from './placement.js';

const DEFAULT_MAX_N = 11;

export interface Wishes {
  k?: number | undefined;
  n?: number | undefined;
  decoys?: number | undefined;
}

/** Each store takes one column, and a swarm all that remain. */
export function chooseLayout(wishes: Wishes, storeCount: number, hasSwarm: boolean): Layout {
  const mostColumns = hasSwarm ? MAX_UNITS : Math.min(storeCount, MAX_UNITS);
  const { n = Math.min(mostColumns, DEFAULT_MAX_N), k = defaultK(n), decoys = 0 } = wishes;
  const requireRange = (value: number, low: number, high: number, advice: string): void => {
    if (!Number.isInteger(value) || value < low || value > high) throw new ScarfsError('usage', advice);
  };
  requireRange(n, 1, MAX_UNITS, `n is ${n}. Give 1 to ${MAX_UNITS}.`);
  requireRange(n, 1, mostColumns, `n is ${n}, which is more than the stores given. Give more, or lower -n.`);
  requireRange(k, 1, n, `k is ${k} and n is ${n}. Give a k from 1 to n.`);
  requireRange(decoys, 0, MAX_DECOYS, `A stripe takes 0 to ${MAX_DECOYS} decoys.`);
  return { k, n, decoys, storeColumns: Math.min(storeCount, n) };
}

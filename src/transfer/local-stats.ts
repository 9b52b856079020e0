import type { BigIntStats } from 'node:fs';
import { lstat } from 'node:fs/promises';
import type { Time } from '../../mount/filesystem.js';
import { Batch, type LocalStats } from './batch.js';
import type { System } from './system.js';

const NS_PER_S = 1_000_000_000n;
const USUAL_TARGET_BYTES = 64;

export const isSameTime = (a: Time, b: Time): boolean => a.s === b.s && a.ns === b.ns;
export const isSameNode = (a: LocalStats, b: LocalStats): boolean => a.ino === b.ino && a.device === b.device;

function timeOf(timeNs: bigint): Time {
  const ns = ((timeNs % NS_PER_S) + NS_PER_S) % NS_PER_S;
  return { s: Number((timeNs - ns) / NS_PER_S), ns: Number(ns) };
}

export function statsFrom(stats: BigIntStats): LocalStats {
  return {
    mode: Number(stats.mode),
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    nlink: Number(stats.nlink),
    rdev: Number(BigInt.asUintN(32, stats.rdev)),
    sizeBytes: Number(stats.size),
    blocks: Number(stats.blocks),
    atime: timeOf(stats.atimeNs),
    mtime: timeOf(stats.mtimeNs),
    ctime: timeOf(stats.ctimeNs),
    device: Number(stats.dev),
    ino: String(stats.ino),
    mayHaveXattrs: true,
    target: null,
  };
}

export function statsOf(path: Buffer): Promise<LocalStats> {
  return lstat(path, { bigint: true }).then(statsFrom);
}

/** Null for a path that is left to `statsOf`, which says what is wrong with it. */
export async function statsOfAll(system: System | null, paths: readonly Buffer[]): Promise<(LocalStats | null)[]> {
  if (!system || paths.length === 0) return paths.map(() => null);
  const batch = new Batch(
    paths.length,
    paths.reduce((sum, path) => sum + path.length + 1 + USUAL_TARGET_BYTES, 0),
  );
  for (const path of paths) batch.add(path, 0);
  await system.runBatch('lookAtAll', batch, batch.usedBytes);
  return paths.map((_, index) => (batch.resultAt(index) === 0 ? batch.statsAt(index) : null));
}

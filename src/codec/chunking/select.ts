import { createRequire } from 'node:module';
import { plainTools } from './plain.js';
import type { ChunkTools } from './tools.js';

function loadAddon(): ChunkTools | null {
  try {
    return createRequire(import.meta.url)('../../../../build/Release/chunking.node') as ChunkTools;
  } catch {
    // Not built, or built for another machine.
    return null;
  }
}

function choose(): ChunkTools {
  const addon = loadAddon();
  if (!addon) return { ...plainTools };
  const { compresses, findBorder, macAll, compress, compressAll, decompress } = addon;
  return { ...plainTools, findBorder, macAll, ...(compresses && { compresses, compress, compressAll, decompress }) };
}

/** The fastest that runs here. */
export const chunkTools: ChunkTools = choose();

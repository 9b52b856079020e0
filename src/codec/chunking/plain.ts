import { createHmac } from 'node:crypto';
import { createRequire } from 'node:module';
import { type ChunkTools, WINDOW_BYTES } from './tools.js';

export const plainTools: ChunkTools = {
  compresses: false,

  findBorder(gear, bytes, from, bits) {
    let [high, low] = [0, 0];
    for (let at = Math.max(0, from - WINDOW_BYTES); at < bytes.length; at++) {
      const entry = 8 * (bytes[at] as number);
      const sum = ((low << 1) >>> 0) + gear.readUInt32LE(entry);
      high = (2 * high + (low >>> 31) + gear.readUInt32LE(entry + 4) + Math.floor(sum / 2 ** 32)) >>> 0;
      low = sum >>> 0;
      if (at >= from && high >>> (32 - bits) === 0) return at + 1;
    }
    return 0;
  },

  macAll: async (key, sources) => sources.map((source) => createHmac('sha256', key).update(source).digest()),
  compress: () => null,
  compressAll: async (_level, sources) => sources.map(() => null),

  decompress(frame, into) {
    const { decompress } = createRequire(import.meta.url)('fzstd') as typeof import('fzstd');
    try {
      const plain = decompress(frame);
      into.set(plain.subarray(0, into.length));
      return plain.length === into.length;
    } catch {
      return false;
    }
  },
};

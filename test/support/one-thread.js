/** The addons answer from a thread pool, in real time. A virtual clock needs the same bytes in a fixed order. */
import { chunkTools } from '../../dist/src/codec/chunking/select.js';
import { plainCodec } from '../../dist/src/codec/plain.js';
import { codec } from '../../dist/src/codec/select.js';

Object.assign(codec, plainCodec, { mask: codec.mask, mac: codec.mac });
Object.assign(chunkTools, {
  macAll: async (key, sources) => sources.map((source) => codec.mac(key, source)),
  compressAll: async (level, sources) => sources.map((source) => chunkTools.compress(level, source)),
});

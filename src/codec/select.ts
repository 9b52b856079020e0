import type { Codec } from './codec.js';
import { nativeCodecs } from './native/addon.js';
import { plainCodec } from './plain.js';

/** Every codec that runs here, fastest first and the plain one last. All give the same bytes. */
export const codecs: readonly Codec[] = [...nativeCodecs(), plainCodec];

export const codec: Codec = codecs[0] ?? plainCodec;

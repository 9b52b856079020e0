import type { Codec } from './codec.js';
import { plainCodec } from './plain.js';

export const codec: Codec = plainCodec;

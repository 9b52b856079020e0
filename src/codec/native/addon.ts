import { createRequire } from 'node:module';
import type { Codec, Payload } from '../codec.js';
import { KEY_BYTES } from '../codec.js';
import { parityMatrix, rebuildMatrix } from '../matrix.js';

type Coding = [kernelIndex: number, k: number, unitSizeBytes: number, matrix: Buffer];

/** What addon.c exports. Each function throws at once on a bad argument. */
interface Addon {
  readonly kernels: readonly string[];
  encode(...call: [...Coding, plain: Buffer, unitKeys: readonly Buffer[], units: readonly Buffer[]]): Promise<void>;
  rebuild(...call: [...Coding, known: readonly Buffer[], wanted: readonly Buffer[]]): Promise<void>;
  open: Codec['open'];
  mask: Codec['mask'];
  seal: Codec['seal'];
  mac(key: Buffer, message: Buffer, mac: Buffer): void;
  preferHugePages(memory: Buffer): void;
}

function load(): Addon | null {
  try {
    return createRequire(import.meta.url)('../../../../build/Release/codec.node') as Addon;
  } catch {
    // Not built, or built for another machine.
    return null;
  }
}

function bytesOf(payloads: readonly Payload[]): Buffer[] {
  return payloads.map(({ bytes }) => bytes);
}

/** One codec for each kernel that this processor runs, fastest first. Empty without the addon. */
export function nativeCodecs(): Codec[] {
  const addon = load();
  if (!addon) return [];
  return addon.kernels.map((name, kernelIndex) => ({
    name,
    async encode(geometry, plain, unitKeys, units) {
      const matrix = parityMatrix(geometry);
      await addon.encode(kernelIndex, geometry.k, geometry.unitSizeBytes, matrix, plain, unitKeys, units);
    },
    open: async (unit, unitKey) => await addon.open(unit, unitKey),
    async rebuild(geometry, known, wanted) {
      const matrix = rebuildMatrix(geometry, known, wanted);
      await addon.rebuild(kernelIndex, geometry.k, geometry.unitSizeBytes, matrix, bytesOf(known), bytesOf(wanted));
    },
    mask: addon.mask,
    seal: addon.seal,
    mac(key, message) {
      const mac = Buffer.allocUnsafe(KEY_BYTES);
      addon.mac(key, message, mac);
      return mac;
    },
    preferHugePages: addon.preferHugePages,
  }));
}

// The bare coding kernels beside ISA-L's, and the whole codec. Needs a C compiler and libisal-dev.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { capacityBytes, payloadBytes } from '../../dist/src/codec/codec.js';
import { plainCodec } from '../../dist/src/codec/plain.js';
import { codec } from '../../dist/src/codec/select.js';

const GEOMETRIES = [
  { k: 3, n: 5, unitSizeBytes: 262_144 },
  { k: 8, n: 11, unitSizeBytes: 262_144 },
];
const MIN_SHARE_OF_ISAL = 0.5;
const RUN_MS = 300;

function kernelRates(program, { k, n, unitSizeBytes }) {
  const output = execFileSync(program, [k, n, payloadBytes(unitSizeBytes)].map(String), { encoding: 'utf8' });
  const lines = output.trim().split('\n');
  return lines.map((line) => line.split(' ')).map(([name, rate]) => ({ name, bytesPerS: Number(rate) }));
}

async function encodeRate(measured, geometry) {
  const plain = randomBytes(capacityBytes(geometry));
  const keys = Array.from({ length: geometry.n }, () => randomBytes(32));
  const units = keys.map(() => Buffer.alloc(geometry.unitSizeBytes));
  const startMs = performance.now();
  let bytes = 0;
  for (; performance.now() - startMs < RUN_MS; bytes += plain.length) {
    await measured.encode(geometry, plain, keys, units);
  }
  return (bytes * 1000) / (performance.now() - startMs);
}

/**
 * One entry for each geometry. Rates count data bytes on one thread, in cache; a kernel's is a median.
 * `shareOfIsal` is for the kernel that scarfs picks here. The encode rates include sealing.
 */
async function benchmarkCoding() {
  const folder = mkdtempSync(join(tmpdir(), 'scarfs-coding-'));
  try {
    const program = join(folder, 'coding');
    const sources = ['coding.c', '../../src/codec/native/kernels.c'];
    const paths = sources.map((source) => fileURLToPath(new URL(source, import.meta.url)));
    execFileSync('cc', ['-O3', '-pthread', ...paths, '-o', program, '-lisal']);
    const figures = [];
    for (const geometry of GEOMETRIES) {
      const [isal, ...kernels] = kernelRates(program, geometry);
      figures.push({
        ...geometry,
        isalBytesPerS: isal.bytesPerS,
        kernels,
        shareOfIsal: kernels[0].bytesPerS / isal.bytesPerS,
        codec: codec.name,
        encodeBytesPerS: await encodeRate(codec, geometry),
        plainEncodeBytesPerS: await encodeRate(plainCodec, geometry),
      });
    }
    return figures;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export async function coding() {
  const print = (name, bytesPerS) =>
    console.log(`  ${name.padEnd(28)}${(bytesPerS / 1e9).toFixed(2).padStart(7)} GB/s`);
  for (const figure of await benchmarkCoding()) {
    console.log(`${figure.k}-of-${figure.n}: ${figure.shareOfIsal.toFixed(2)} times ISA-L's rate`);
    print('ISA-L', figure.isalBytesPerS);
    for (const { name, bytesPerS } of figure.kernels) print(name, bytesPerS);
    print(`code and seal, ${figure.codec}`, figure.encodeBytesPerS);
    print('code and seal, plain', figure.plainEncodeBytesPerS);
    if (figure.shareOfIsal < MIN_SHARE_OF_ISAL) process.exitCode = 1;
  }
}

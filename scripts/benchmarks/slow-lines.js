/** Three buckets behind one line, which is as slow in both directions. */
import { join } from 'node:path';
import { startSlowLine } from '../../test/support/slow-line.js';
import { startSwift } from '../../test/support/swift.js';
import { Scarfs, using } from './contenders.js';
import { MIB, percent, printTable, run, seconds } from './measure.js';
import { copyIn, LARGE_BYTES, readOut } from './workloads.js';

const MBIT_PER_S = [2, 20];
const ROUND_TRIP_MS = 50;
const [K, N] = [2, 3];
const UNLIMITED_BITS_PER_S = 1e10;
const LIMIT = { limitS: 7200 };

/** Only the copy and its sync, and the read, go at the line's rate: making and mounting the volume do not. */
async function throughMount(scarfs, line, bitsPerS, input, fileMib) {
  const file = join(scarfs.mountPoint, 'large');
  const slowly = async (work) => {
    const sentBefore = line.up.bytes;
    line.up.bitsPerS = line.down.bitsPerS = bitsPerS;
    const tookS = await seconds(work);
    line.up.bitsPerS = line.down.bitsPerS = UNLIMITED_BITS_PER_S;
    return { tookS, sentBytes: line.up.bytes - sentBefore };
  };
  await scarfs.mount('--rekey', 'off');
  // The first file brings the ballast with it.
  await run([...copyIn(input, `${file}.first`), 'count=1']);
  // A daemon that has met the fast line would begin with too many puts, as none does that has only this one.
  await scarfs.unmount();
  await scarfs.mount('--rekey', 'off');
  const write = await slowly(() =>
    run([...copyIn(input, file), `count=${fileMib}`], LIMIT).then(() => scarfs.command('sync')),
  );
  await scarfs.unmount();
  await scarfs.mount('--rekey', 'off');
  const read = await slowly(() => run(readOut(file), LIMIT));
  await scarfs.unmount();
  return { write, read };
}

async function rowsAt(mbitPerS, swift, { folder, inputs, lineS }) {
  const bytesPerS = mbitPerS * 125_000;
  const fileMib = Math.ceil(Math.min(LARGE_BYTES, (lineS * bytesPerS * K) / N) / MIB);
  const unitsBytes = (fileMib * MIB * N) / K;
  const line = await startSlowLine(swift.port, { bitsPerS: UNLIMITED_BITS_PER_S, roundTripMs: ROUND_TRIP_MS });
  const scarfs = new Scarfs(join(folder, 'scarfs'));
  scarfs.stores = Array.from({ length: N }, (_, index) => swift.address(`bucket${index}/${mbitPerS}`, line.port));
  Object.assign(scarfs.env, swift.env);
  const { write, read } = await using(scarfs, () =>
    throughMount(scarfs, line, 8 * bytesPerS, inputs.large, fileMib),
  ).finally(() => line.close());
  const row = (what, { tookS }, sizeBytes, sent) => [
    `${mbitPerS} Mbit/s: ${what} ${fileMib} MiB`,
    `${tookS.toFixed(1)} s`,
    percent(sizeBytes / tookS / bytesPerS),
    '85%',
    sent,
  ];
  return [
    row('write and sync', write, unitsBytes, (write.sentBytes / unitsBytes).toFixed(2)),
    row('read', read, fileMib * MIB, ''),
  ];
}

/** The line sets the pace, so each is run once. */
export async function slowLines(settings) {
  const swift = await startSwift({ parent: settings.folder });
  const rows = [];
  try {
    for (let index = 0; index < N; index++) await swift.makeBucket(`bucket${index}`);
    for (const mbitPerS of MBIT_PER_S) rows.push(...(await rowsAt(mbitPerS, swift, settings)));
  } finally {
    await swift.stop();
  }
  printTable(
    `${K}-of-${N} over S3 on one line with a round trip of ${ROUND_TRIP_MS} ms. Only the file's own units count as useful`,
    ['measure', 'value', "of the line's rate", 'aim', 'sent for each useful byte'],
    rows,
  );
}

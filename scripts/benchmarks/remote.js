/** Five buckets on a real S3 server, each behind a proxy that adds 50 ms to every request. */
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inParallel } from '../../dist/src/turns.js';
import { openStore } from '../../dist/stores/open.js';
import { startFaultProxy } from '../../test/support/fault-proxy.js';
import { startSwift } from '../../test/support/swift.js';
import { Scarfs, using } from './contenders.js';
import { MIB, median, percent, printTable, run, seconds } from './measure.js';
import { rcloneStore } from './rclone-store.js';
import { slowLines } from './slow-lines.js';
import { copyIn, readOut } from './workloads.js';

const FILE_MIB = 256;
const UNIT_BYTES = 256 * 1024;
const [K, N] = [3, 5];
const STRIPES = Math.ceil((FILE_MIB * MIB) / (K * UNIT_BYTES));
const REQUESTS_AT_ONCE = 32;
const STALL_MS = 5000;

/** As many units as the file takes: n to write it, and k to read it. */
async function raw(specs) {
  const stores = await Promise.all(specs.map(openStore));
  const unit = randomBytes(UNIT_BYTES);
  const tokens = Array.from({ length: STRIPES }, () => randomBytes(32));
  const onEach = (some, request) =>
    seconds(() =>
      Promise.all(stores.map((store) => inParallel(some, REQUESTS_AT_ONCE, (token) => request(store, token)))),
    );
  try {
    const put = await onEach(tokens, (store, token) => store.put(token, unit));
    const get = await onEach(tokens.slice(0, (STRIPES * K) / N), async (store, token) => {
      if ((await store.get(token, Buffer.allocUnsafe(UNIT_BYTES))) !== 'found') throw new Error('a unit is missing');
    });
    return { put, get };
  } finally {
    await Promise.all(stores.map((store) => store.close()));
  }
}

async function throughMount(scarfs, proxies, inputs, smallFiles) {
  const file = join(scarfs.mountPoint, 'large');
  const mounted = async (work) => {
    await scarfs.mount('--rekey', 'off');
    const result = await work();
    if (scarfs.isMounted) await scarfs.unmount();
    return result;
  };
  const write = await mounted(() =>
    seconds(() => run([...copyIn(inputs.large, file), `count=${FILE_MIB}`]).then(() => scarfs.unmount())),
  );
  const read = await mounted(() => seconds(() => run(readOut(file))));
  const stalled = await mounted(() => {
    proxies[0].hold(STALL_MS);
    return seconds(() => run(readOut(file)));
  });
  const countPuts = () => proxies.reduce((sum, { counts }) => sum + (counts.PUT ?? 0), 0);
  const putsBefore = countPuts();
  await mounted(() => run(['cp', '-r', smallFiles, scarfs.mountPoint]));
  return { write, read, stalled, smallPuts: countPuts() - putsBefore };
}

async function runOnce(folder, inputs, smallFiles) {
  const swift = await startSwift({ parent: folder });
  const proxies = await Promise.all(Array.from({ length: N }, () => startFaultProxy(swift.port, { latencyMs: 50 })));
  try {
    for (const index of proxies.keys()) await swift.makeBucket(`bucket${index}`);
    const addresses = (prefix) => proxies.map(({ port }, index) => swift.address(`bucket${index}/${prefix}`, port));
    const bare = await raw(addresses('raw').map((address) => ({ address, credentials: swift.credentials })));
    const scarfs = new Scarfs(join(folder, 'scarfs'));
    scarfs.stores = addresses('volume');
    Object.assign(scarfs.env, swift.env);
    return { ...bare, ...(await using(scarfs, () => throughMount(scarfs, proxies, inputs, smallFiles))) };
  } finally {
    await Promise.all([swift.stop(), ...proxies.map((proxy) => proxy.close())]);
  }
}

async function fastLine({ folder, inputs, runs }) {
  const smallFiles = join(folder, 'small');
  mkdirSync(smallFiles);
  for (let number = 0; number < 10_000; number++) writeFileSync(join(smallFiles, `${number}`), randomBytes(1024));
  const rounds = [];
  while (rounds.length < runs) rounds.push(await runOnce(folder, inputs, smallFiles));
  const middle = (name) => median(rounds.map((round) => round[name]));
  const row = (title, name, base, of) => [
    title,
    `${middle(name).toFixed(2)} s`,
    base ? `${percent(middle(base) / middle(name))} of ${of}` : '',
  ];
  printTable(
    `${FILE_MIB} MiB over S3 with 50 ms added, medians of ${runs}`,
    ['measure', 'value', 'rate'],
    [
      row('raw puts of its units', 'put'),
      row('write', 'write', 'put', 'raw'),
      row('raw gets of its data units', 'get'),
      row('read', 'read', 'get', 'raw'),
      row('read, one store stalled for 5 s', 'stalled', 'read', 'the read'),
      ['10,000 files of 1 KiB', `${middle('smallPuts')} PUTs`, ''],
    ],
  );
}

export async function remote(settings) {
  const parts = { fast: fastLine, slow: slowLines, rclone: rcloneStore };
  for (const name of settings.remoteParts) await parts[name](settings);
}

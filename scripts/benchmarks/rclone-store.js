/** One rclone store beside `rclone copy` of the same bytes, to the same server with a round trip of 50 ms. */
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startFileServer } from '../../test/support/rclone-servers.js';
import { startSlowLine } from '../../test/support/slow-line.js';
import { Scarfs, using } from './contenders.js';
import { bash, median, percent, printTable, run, seconds } from './measure.js';
import { copyIn } from './workloads.js';

const FILE_MIB = 64;
const LINE = { bitsPerS: 1e9, roundTripMs: 50 };

async function timeScarfs(folder, env, round) {
  const scarfs = new Scarfs(join(folder, 'scarfs'));
  scarfs.stores = [`rclone:far:volume${round}`];
  Object.assign(scarfs.env, env);
  return using(scarfs, async () => {
    await scarfs.mount('--rekey', 'off');
    const file = join(scarfs.mountPoint, 'large');
    const write = await seconds(() =>
      run(copyIn(join(folder, 'whole', 'large'), file)).then(() => scarfs.command('sync')),
    );
    await scarfs.unmount();
    await scarfs.mount('--rekey', 'off');
    const read = await seconds(() => run(copyIn(file, join(scarfs.folder, 'back'))));
    await scarfs.unmount();
    return { write, read };
  });
}

async function timeCopy(folder, env, round, source) {
  const [far, back] = [`far:${source}${round}`, join(folder, 'back')];
  const write = await seconds(() => run(['rclone', 'copy', join(folder, source), far], { env }));
  const read = await seconds(() => run(['rclone', 'copy', far, back], { env }));
  rmSync(back, { recursive: true });
  return { write, read };
}

async function rowsFor(type, folder, runs) {
  const server = await startFileServer(type, folder);
  const line = await startSlowLine(server.port, LINE);
  const env = { RCLONE_CONFIG: join(folder, 'rclone.conf') };
  writeFileSync(env.RCLONE_CONFIG, server.remote('far', line.port));
  const rounds = [];
  try {
    for (let round = 0; round < runs; round++) {
      rounds.push({
        scarfs: await timeScarfs(folder, env, round),
        pieces: await timeCopy(folder, env, round, 'pieces'),
        whole: await timeCopy(folder, env, round, 'whole'),
      });
    }
  } finally {
    await Promise.all([server.kill(), line.close()]);
  }
  return ['write', 'read'].map((what) => {
    const [scarfs, ...copies] = ['scarfs', 'pieces', 'whole'].map((who) => median(rounds.map((one) => one[who][what])));
    const beside = copies.flatMap((copyS) => [`${copyS.toFixed(2)} s`, percent(copyS / scarfs)]);
    return [`${type}: ${what}`, `${scarfs.toFixed(2)} s`, ...beside];
  });
}

export async function rcloneStore({ folder: parent, inputs, runs }) {
  const folder = mkdtempSync(join(parent, 'rclone-'));
  for (const name of ['whole', 'pieces']) mkdirSync(join(folder, name));
  await run([...copyIn(inputs.large, join(folder, 'whole', 'large')), `count=${FILE_MIB}`]);
  await run(bash('split -b 256K "$1/whole/large" "$1/pieces/"', folder));
  const rows = [];
  for (const type of ['sftp', 'webdav']) rows.push(...(await rowsFor(type, folder, runs)));
  rmSync(folder, { recursive: true });
  printTable(
    `${FILE_MIB} MiB on one rclone store with a round trip of ${LINE.roundTripMs} ms, medians of ${runs}`,
    ['measure', 'scarfs', 'rclone copy, as files of 256 KiB', 'rate', 'as one file', 'rate'],
    rows,
  );
}

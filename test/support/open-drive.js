import { mkdirSync, mkdtempSync, realpathSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { GUARDS } from '../../dist/src/guards/settings.js';
import { createDrive, openDrive } from '../../dist/src/volume/drive.js';
import { shell } from './run-cli.js';

const PASSPHRASE = 'open sesame';

/** Writes each text to its path below `folder`. */
export function plant(folder, texts) {
  for (const [path, text] of Object.entries(texts)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
}

/** Waits until all that was written is older than the tick within which a backup does not trust a file's times. */
export async function letTimesSettle() {
  for (const untilMs = Date.now() + 25; Date.now() < untilMs; ) await sleep(5);
}

export const sourceAt = (path) => ({ path: Buffer.from(path), name: Buffer.from(basename(path)) });

export async function all(rows) {
  const found = [];
  for await (const row of rows) found.push(row);
  return found;
}

/** A drive in this process, on two folders below `root`, and the path of a tree to back up to it. */
export async function openedDrive(t) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'scarfs-')));
  const [home, tree, stores] = [join(root, 'home'), join(root, 'tree'), [join(root, 'a'), join(root, 'b')]];
  const quick = { k: 1, unitSizeBytes: 65_536, kdfCost: { memoryKiB: 8, passes: 1 } };
  await createDrive({ ...quick, home, passphrase: PASSPHRASE, stores: stores.map((address) => ({ address })) });
  const drive = await openDrive({ home, secret: { passphrase: PASSPHRASE }, background: false, guards: GUARDS.off });
  t.after(() => drive.close().finally(() => shell('chmod -R u+rwX "$1"; rm -rf "$1"', root)));
  let exports = 0;
  return {
    root,
    tree,
    drive,
    async backup(request, job) {
      await letTimesSettle();
      return drive.backup({ sources: [sourceAt(tree)], ...request }, job);
    },
    /** Returns the path of the copy. */
    async exported(path) {
      const destination = join(root, `export ${++exports}`);
      await drive.exportTree({ path: Buffer.from(path), destination: Buffer.from(destination) });
      return destination;
    },
    paths: async (path) =>
      (await all(drive.browser.list(path, true))).map((entry) => entry.path.slice(path.length + 1)),
  };
}

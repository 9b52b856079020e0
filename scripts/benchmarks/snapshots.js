/** Looking at a month of snapshots of many files. */
import { randomBytes } from 'node:crypto';
import { constants, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT_INO } from '../../dist/mount/filesystem.js';
import { writeWhole } from '../../dist/src/files/whole-file.js';
import { openDrive } from '../../dist/src/volume/drive.js';
import { Scarfs, using } from './contenders.js';
import { dropCaches, median, printTable, seconds } from './measure.js';

const [NIGHTS, CHANGED_EACH_NIGHT, FILES_IN_FOLDER] = [30, 300, 1000];
const COMMANDS = [
  'snapshot list',
  'snapshot diff 29 30',
  'snapshot diff 0',
  'versions /folder0/file0',
  'find file7919',
];
const node = (mode) => ({ mode, umask: 0, uid: 0, gid: 0 });

/** Without a mount, which would take three times as long. Each night replaces files from all over the tree. */
export async function fill(home, passphrase, count) {
  const drive = await openDrive({ home, secret: { passphrase }, background: false });
  const { fileSystem } = drive;
  const [folders, content] = [[], randomBytes(100)];
  const put = (number) => {
    const [index, name] = [Math.floor(number / FILES_IN_FOLDER), Buffer.from(`file${number}`)];
    folders[index] ??= fileSystem.create(ROOT_INO, Buffer.from(`folder${index}`), node(constants.S_IFDIR | 0o755)).ino;
    const write = async (ino) => fileSystem.write(ino, 0, content);
    return writeWhole({ fileSystem }, folders[index], node(constants.S_IFREG | 0o644), write, (ino) => {
      if (fileSystem.lookup(folders[index], name)) fileSystem.unlink(folders[index], name);
      fileSystem.link(ino, folders[index], name);
    });
  };
  try {
    for (let number = 0; number < count; number++) {
      await put(number);
      if (number % FILES_IN_FOLDER === 0) await new Promise(setImmediate);
    }
    await drive.createSnapshot('0');
    for (let night = 1, step = 0; night <= NIGHTS; night++) {
      while (step < night * CHANGED_EACH_NIGHT) await put((step++ * 7919) % count);
      await drive.createSnapshot(String(night));
    }
  } finally {
    await drive.close();
  }
}

export async function snapshots({ folder, runs, fileCounts }) {
  const count = Math.max(...fileCounts);
  await using(new Scarfs(join(folder, 'scarfs')), async (scarfs) => {
    await fill(scarfs.env.SCARFS_HOME, readFileSync(scarfs.passphraseFile, 'utf8').trim(), count);
    const timeAll = async (prepare) => {
      const medians = [];
      for (const command of COMMANDS) {
        const taken = [];
        while (taken.length < runs)
          taken.push(await prepare().then(() => seconds(() => scarfs.command(...command.split(' ')))));
        medians.push(median(taken).toFixed(2));
      }
      return medians;
    };
    const cold = await timeAll(dropCaches);
    const warm = await timeAll(async () => {});
    await scarfs.mount();
    const mounted = await timeAll(async () => {});
    await scarfs.unmount();
    printTable(
      `Seconds for ${count.toLocaleString('en')} files and ${NIGHTS + 1} snapshots, medians of ${runs}`,
      ['command', 'not mounted, cold caches', 'not mounted', 'mounted'],
      COMMANDS.map((command, index) => [command, cold[index], warm[index], mounted[index]]),
    );
  });
}

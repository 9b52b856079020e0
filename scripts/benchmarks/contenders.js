/** Each file system is made with its defaults, runs in the foreground, and is unmounted in the same way. */
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { listMounts } from '../../dist/mount/mount-table.js';
import { launch, run } from './measure.js';

const BIN = fileURLToPath(new URL('../../dist/src/cli/bin.cjs', import.meta.url));
export const PASSPHRASE = 'benchmark';

class Contender {
  env = {};

  constructor(folder) {
    rmSync(folder, { recursive: true, force: true });
    this.folder = folder;
    this.data = join(folder, 'data');
    this.mountPoint = join(folder, 'mount');
    this.passphraseFile = join(folder, 'passphrase');
    for (const path of [this.data, this.mountPoint]) mkdirSync(path, { recursive: true });
    writeFileSync(this.passphraseFile, `${PASSPHRASE}\n`);
  }

  async create() {}

  /** Finishes what the last workload left to do in the background. */
  async settle() {}

  get isMounted() {
    return listMounts().some(({ mountPoint }) => mountPoint === this.mountPoint);
  }

  async mount(...flags) {
    this.daemon = launch([...this.mountCommand(), ...flags], { env: this.env, limitS: 7200 });
    while (!this.isMounted) {
      if (await Promise.race([this.daemon.done.then(() => true), sleep(10)]))
        throw new Error('it ended without mounting');
    }
    await run(['stat', this.mountPoint]);
  }

  /** Returns when the process has ended and its bytes are on the disk. */
  async unmount() {
    await run(['umount', this.mountPoint]);
    await this.daemon.done;
    await run(['sync', '--file-system', this.data]);
  }

  async destroy() {
    this.daemon?.child.kill('SIGKILL');
    await this.daemon?.done.catch(() => {});
    if (this.isMounted) await run(['umount', '--lazy', this.mountPoint]);
    rmSync(this.folder, { recursive: true, force: true });
  }
}

export class Scarfs extends Contender {
  constructor(folder, flags = []) {
    super(folder);
    this.flags = flags;
    this.stores = [1, 2, 3, 4, 5].map((number) => join(this.data, `store${number}`));
    this.env = { SCARFS_HOME: join(folder, 'home'), SCARFS_PASSPHRASE_FILE: this.passphraseFile };
  }

  launch(...args) {
    return launch([process.execPath, BIN, ...args], { env: this.env, limitS: 3600 });
  }

  command(...args) {
    return this.launch(...args).done;
  }

  async status() {
    return JSON.parse(await this.command('status', '--json'));
  }

  create() {
    return this.command('init', ...this.stores);
  }

  settle() {
    return this.command('rekey', '--pending');
  }

  mountCommand() {
    const nodeFlags = process.env.SCARFS_BENCH_NODE_FLAGS?.split(' ') ?? [];
    return [process.execPath, ...nodeFlags, BIN, 'mount', this.mountPoint, '--foreground', ...this.flags];
  }
}

class Gocryptfs extends Contender {
  create() {
    return run(['gocryptfs', '-init', '-q', '-passfile', this.passphraseFile, this.data]);
  }

  mountCommand() {
    return ['gocryptfs', '-fg', '-q', '-passfile', this.passphraseFile, this.data, this.mountPoint];
  }
}

class Securefs extends Contender {
  create() {
    return run(['securefs', 'create', '--pass', PASSPHRASE, this.data]);
  }

  mountCommand() {
    return ['securefs', 'mount', '--pass', PASSPHRASE, this.data, this.mountPoint];
  }
}

class Cryfs extends Contender {
  // Without the second it asks a public server for updates.
  env = {
    CRYFS_FRONTEND: 'noninteractive',
    CRYFS_NO_UPDATE_CHECK: 'true',
    CRYFS_LOCAL_STATE_DIR: join(this.folder, 'state'),
  };

  mountCommand() {
    return ['sh', '-c', 'exec cryfs -f "$1" "$2" <"$3"', 'sh', this.data, this.mountPoint, this.passphraseFile];
  }
}

class Rclone extends Contender {
  async create() {
    const password = (await run(['rclone', 'obscure', PASSPHRASE])).trim();
    this.env = { RCLONE_CONFIG: join(this.folder, 'config') };
    writeFileSync(this.env.RCLONE_CONFIG, `[crypt]\ntype = crypt\nremote = ${this.data}\npassword = ${password}\n`);
  }

  mountCommand() {
    return ['rclone', 'mount', 'crypt:', this.mountPoint];
  }
}

export const CONTENDERS = {
  scarfs: (folder) => new Scarfs(folder),
  gocryptfs: (folder) => new Gocryptfs(folder),
  securefs: (folder) => new Securefs(folder),
  cryfs: (folder) => new Cryfs(folder),
  rclone: (folder) => new Rclone(folder),
  paranoid: (folder) => new Scarfs(folder, ['--guards', 'paranoid']),
  'fuse-native': (folder) => new Scarfs(folder, ['--driver', 'fuse-native']),
};

/** Makes a file system, hands it to `use`, and removes it whatever happens. */
export async function using(contender, use) {
  try {
    await contender.create();
    return await use(contender);
  } finally {
    await contender.destroy();
  }
}

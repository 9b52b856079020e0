import { spawnSync } from 'node:child_process';
import { mkdir } from 'node:fs/promises';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { hasVolume } from '../volume/home.js';
import { greetingOf } from './control/client.js';
import { describeFailure } from './failure.js';
import { homeOf } from './options.js';
import { notify, print } from './output.js';

/** The last step of scripts/start: makes a volume if there is none, mounts it and says where. */

const BIN = fileURLToPath(new URL('./bin.cjs', import.meta.url));

function scarfs(...args: string[]): void {
  const { status } = spawnSync(process.execPath, [BIN, ...args], { stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}

function forShell(word: string): string {
  return /^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

async function start([folder = '', ...options]: string[]): Promise<void> {
  const home = homeOf(new Command());
  const running = await greetingOf(home);
  const mountPoint = running?.state === 'mounted' ? running.mountPoint : resolve(folder);
  if (running?.state !== 'mounted') {
    // A dead mount point cannot be made either. Mount clears that, and explains any other cause.
    await mkdir(mountPoint, { recursive: true }).catch(() => {});
    if (!hasVolume(home)) scarfs('init');
    scarfs('mount', mountPoint, ...options);
  }
  if ((await greetingOf(home)) === null) return;
  print(`The drive is mounted at ${mountPoint}`);
  print(`  Is my data safe?  ${forShell(BIN)} status`);
  print(`  Unmount:          ${forShell(BIN)} unmount ${forShell(mountPoint)}`);
  print('To call it as "scarfs", run "npm link" in the checkout.');
}

await start(process.argv.slice(2)).catch((error: unknown) => {
  notify(describeFailure(error).message);
  process.exitCode = 1;
});

import { spawnSync } from 'node:child_process';
import { mkdir } from 'node:fs/promises';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { hasVolume } from '../home/home.js';
import { greetingOf } from './control/client.js';
import { homeOf } from './input/options.js';
import { hasUnattendedSecret, readPassphrase } from './input/secrets/passphrase.js';
import { reportFailure } from './main.js';
import { exitSoon } from './output/exit.js';
import { print } from './output/terminal.js';
import { buildProgram } from './program.js';

/** The last step of scripts/start: makes a volume if there is none, mounts it and says where. */

const BIN = fileURLToPath(new URL('./bin.cjs', import.meta.url));

/** A passphrase goes through a pipe, since other users can see arguments. */
function mount(mountPoint: string, options: string[], passphrase: string | undefined): void {
  const piped = passphrase !== undefined;
  const args = [BIN, 'mount', mountPoint, ...options, ...(piped ? ['--passphrase-file', '-'] : [])];
  const { status } = spawnSync(process.execPath, args, {
    input: passphrase,
    stdio: [piped ? 'pipe' : 'inherit', 'inherit', 'inherit'],
  });
  if (status !== 0) process.exit(status ?? 1);
}

function forShell(word: string): string {
  return /^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

async function start([folder = '', ...options]: string[]): Promise<void> {
  const program = await buildProgram((name) => name === 'init');
  // Takes in the options that go with every command, such as where the passphrase is.
  program.parseOptions(options);
  const home = homeOf(program);
  const running = await greetingOf(home);
  const mountPoint = running?.state === 'mounted' ? running.mountPoint : resolve(folder);
  if (running?.state !== 'mounted') {
    const isNew = !hasVolume(home);
    // In this process, so that the passphrase that it asks for can be handed on.
    if (isNew) await program.parseAsync(['init'], { from: 'user' });
    // A dead mount point cannot be made either. Mount clears that, and explains any other cause.
    await mkdir(mountPoint, { recursive: true }).catch(() => {});
    mount(mountPoint, options, isNew && !hasUnattendedSecret(program) ? await readPassphrase(program) : undefined);
  }
  if ((await greetingOf(home)) === null) return;
  print(`The drive is mounted at ${mountPoint}`);
  print(`  Is my data safe?  ${forShell(BIN)} status`);
  print(`  Unmount:          ${forShell(BIN)} unmount ${forShell(mountPoint)}`);
  print('To call it as "scarfs", run "npm link" in the checkout.');
}

await start(process.argv.slice(2)).catch(reportFailure);
exitSoon();

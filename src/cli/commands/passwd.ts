import { fstatSync, fsyncSync, writeFileSync } from 'node:fs';
import type { Command } from 'commander';
import { KEY_BYTES } from '../../codec/codec.js';
import { formatRecoveryKey } from '../../codec/recovery-key.js';
import { ScarfsError } from '../../errors.js';
import { Home } from '../../home/home.js';
import type { Secret } from '../../home/key-file.js';
import { realWorld } from '../../world.js';
import { requireVolume } from '../control/reach-volume.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, homeOf, takeOverOption } from '../input/options.js';
import { askNewPassphrase, readSecret, readSecretFile } from '../input/secrets/passphrase.js';
import { adviseOnNewPassphrase } from '../input/secrets/passphrase-advice.js';
import { EXIT } from '../output/exit.js';
import { systemReason } from '../output/failure.js';
import { counted } from '../output/figures.js';
import { notify, print, warn } from '../output/terminal.js';

const STDOUT = 1;

/** Spares the user typing a new passphrase twice in vain. The operation checks again for itself. */
async function requireRightSecret(home: string, secret: Secret): Promise<void> {
  const { unlockKeyFile } = await import('../../home/key-file.js');
  await unlockKeyFile(new Home(home).readKeyFile(), secret);
}

interface Options {
  newPassphraseFile?: string;
  newRecoveryKey?: boolean;
}

async function newPassphrase({ newPassphraseFile }: Options): Promise<string> {
  const passphrase = await (newPassphraseFile === undefined
    ? askNewPassphrase('There is no terminal to ask for the new passphrase on. Give --new-passphrase-file.')
    : readSecretFile(newPassphraseFile, 'new passphrase'));
  return adviseOnNewPassphrase(passphrase);
}

/** It is shown first, so that a change which is cut short cannot leave a key that nobody has seen. */
async function showNewRecoveryKey(command: Command): Promise<string> {
  const { offline } = await runOperation(command, 'sync', null);
  if (offline.length > 0) {
    throw new ScarfsError(
      'offline',
      `Changing the recovery key needs every store (out of service: ${offline.join(', ')}). Bring them back or remove them first.`,
    );
  }
  const recoveryKey = formatRecoveryKey(realWorld.randomBytes(KEY_BYTES));
  notify(
    'This is the new recovery key. Keep it off this machine, and keep the old one until this command has succeeded.',
  );
  try {
    writeFileSync(STDOUT, `${recoveryKey}\n`);
    if (fstatSync(STDOUT).isFile()) fsyncSync(STDOUT);
  } catch (error) {
    throw new ScarfsError(
      'failed',
      `Cannot write the new recovery key: ${systemReason(error)}. The recovery key stays as it was.`,
    );
  }
  return recoveryKey;
}

async function passwd(options: Options, command: Command): Promise<void> {
  const home = homeOf(command);
  await requireVolume(home);
  const old = await readSecret(command);
  await requireRightSecret(home, old);
  const keepsPassphrase = options.newRecoveryKey && options.newPassphraseFile === undefined;
  const passphrase = keepsPassphrase ? undefined : await newPassphrase(options);
  const recoveryKey = options.newRecoveryKey ? await showNewRecoveryKey(command) : undefined;
  const secret = 'passphrase' in old ? old.passphrase : old.recoveryKey;
  const outcome = await runOperation(command, recoveryKey ? 'changeRecoveryKey' : 'changePassphrase', {
    secret,
    passphrase,
    recoveryKey,
  });
  if (!recoveryKey) print('The passphrase is changed. The recovery key stays the same.');
  else notify(`The recovery key is changed. The passphrase ${keepsPassphrase ? 'stays the same' : 'is changed too'}.`);
  // A daemon of an earlier version answers with nothing.
  if (outcome?.absentMembers) {
    warn(
      `With ${counted(outcome.absentMembers, 'member')} of the swarm away, the old secrets may still open the volume as it was: that takes ${outcome.k} of them. Run "scarfs sync" when they are back.`,
    );
    if (outcome.absentMembers >= outcome.k) process.exitCode = EXIT.degraded;
  }
  for (const folder of new Home(home).keptAside())
    warn(`${folder} still opens with the old secrets. Delete it when you need it no more.`);
}

export function define(command: Command): void {
  command
    .description(
      'Change the passphrase of the home and of the pool. It takes the present passphrase or the recovery key, ' +
        'even while the volume is mounted.',
    )
    .option('--new-passphrase-file <file>', 'read the new passphrase from a file instead of asking')
    .option(
      '--new-recovery-key',
      'replace the recovery key and print the new one; the passphrase stays, unless a new one is given too',
    )
    .addOption(takeOverOption())
    .action(passwd);
  addExamples(
    command,
    'passwd',
    'passwd --recovery-key-file key.txt --new-passphrase-file new.txt',
    'passwd --new-recovery-key > new-key.txt',
  );
}

import type { Command } from 'commander';
import { Home } from '../../home/home.js';
import type { Secret } from '../../home/key-file.js';
import { requireVolume } from '../control/reach-volume.js';
import { runOperation } from '../control/run-operation.js';
import { addExamples, homeOf, takeOverOption } from '../input/options.js';
import { askNewPassphrase, readSecret, readSecretFile } from '../input/passphrase.js';
import { adviseOnNewPassphrase } from '../input/passphrase-advice.js';
import { print } from '../output/terminal.js';

/** Spares the user typing a new passphrase twice in vain. The operation checks again for itself. */
async function requireRightSecret(home: string, secret: Secret): Promise<void> {
  const { unlockKeyFile } = await import('../../home/key-file.js');
  await unlockKeyFile(new Home(home).readKeyFile(), secret);
}

async function passwd({ newPassphraseFile }: { newPassphraseFile?: string }, command: Command): Promise<void> {
  const home = homeOf(command);
  await requireVolume(home);
  const old = await readSecret(command);
  await requireRightSecret(home, old);
  const passphrase = await (newPassphraseFile === undefined
    ? askNewPassphrase('There is no terminal to ask for the new passphrase on. Give --new-passphrase-file.')
    : readSecretFile(newPassphraseFile, 'new passphrase'));
  const secret = 'passphrase' in old ? old.passphrase : old.recoveryKey;
  await runOperation(command, 'changePassphrase', { secret, passphrase: adviseOnNewPassphrase(passphrase) });
  print('The passphrase is changed. The recovery key stays the same.');
}

export function define(command: Command): void {
  command
    .description(
      'Change the passphrase of the home and of the pool. It takes the present passphrase or the recovery key, ' +
        'even while the volume is mounted.',
    )
    .option('--new-passphrase-file <file>', 'read the new passphrase from a file instead of asking')
    .addOption(takeOverOption())
    .action(passwd);
  addExamples(command, 'passwd', 'passwd --recovery-key-file key.txt --new-passphrase-file new.txt');
}

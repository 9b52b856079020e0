import { createReadStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import type { Command } from 'commander';
import { ScarfsError } from '../../errors.js';
import type { SecretRequest } from '../../secrets/secrets.js';
import { addExamples, globalsOf } from '../input/options.js';
import { readNewPassphrase, readPassphrase } from '../input/secrets/passphrase.js';
import { askHidden } from '../input/secrets/prompt.js';
import { isStandardInput, standardInput } from '../input/standard-input.js';
import { EXIT } from '../output/exit.js';
import { systemReason } from '../output/failure.js';
import { notify, warn } from '../output/terminal.js';
import { tablePath } from './table.js';

interface Options {
  table: string[];
  replace?: boolean;
}

/** Stops once there is more than a secret can hold. */
async function readValue(file: string, command: Command): Promise<Buffer> {
  const { passphraseFile = process.env.SCARFS_PASSPHRASE_FILE, passphraseCommand } = globalsOf(command);
  if (isStandardInput(file) && isStandardInput(passphraseFile) && !passphraseCommand) {
    throw new ScarfsError('usage', 'The secret and the passphrase cannot both come from standard input. Name a file.');
  }
  if (isStandardInput(file) && process.stdin.isTTY) return Buffer.from(await askHidden('Secret: ', 'Name a file.'));
  const { MAX_SECRET_BYTES } = await import('../../secrets/shares.js');
  let value = Buffer.alloc(0);
  try {
    for await (const chunk of isStandardInput(file) ? standardInput('the secret') : createReadStream(file)) {
      value = Buffer.concat([value, chunk as Buffer]);
      if (value.length > MAX_SECRET_BYTES) break;
    }
  } catch (error) {
    throw new ScarfsError('failed', `Cannot read ${file}: ${systemReason(error)}.`);
  }
  return value;
}

async function writeValue(file: string, value: Buffer): Promise<void> {
  if (file === '-' || file === '/dev/stdout') {
    process.stdout.write(value);
    return;
  }
  await writeFile(file, value, { flag: 'wx', mode: 0o600 }).catch((error: NodeJS.ErrnoException) => {
    throw error.code === 'EEXIST' ? new ScarfsError('failed', `${file} exists already. Name a new file.`) : error;
  });
}

function requestOf(name: string, { table }: Options, passphrase: string): SecretRequest {
  return { name, passphrase, tablePaths: table.map(tablePath), onWarning: warn };
}

export function define(command: Command): void {
  command.description(
    'Keep a small secret as shares hidden in tables, found only by its name and passphrase. ' +
      'Each table given holds the whole secret.',
  );
  const subcommand = (name: string, description: string, example: string): Command =>
    addExamples(command.command(name), example)
      .description(description)
      .argument('<name>', "the secret's name")
      .requiredOption('--table <file...>', 'one or more tables from "scarfs table create"');
  const examples = [
    'secret put bank pin.txt --table a.table b.table',
    'secret get bank --table a.table b.table',
    'secret delete bank --table a.table b.table',
  ] as const;

  subcommand('put', 'Hide a secret in every table given.', examples[0])
    .argument('[file]', 'where to read it; - is standard input', '-')
    .option('--replace', 'replace a secret that has this name and passphrase')
    .action(async (name: string, file: string, options: Options) => {
      const { putSecret } = await import('../../secrets/secrets.js');
      const value = await readValue(file, command);
      await putSecret(requestOf(name, options, await readNewPassphrase(command)), value, { replace: options.replace });
    });

  subcommand('get', 'Print a secret, and heal it in every table given. Exits 3 if a table fails.', examples[1])
    .argument('[file]', 'a new file to write it to; - is standard output', '-')
    .action(async (name: string, file: string, options: Options) => {
      const { getSecret } = await import('../../secrets/secrets.js');
      const { value, healed, problems } = await getSecret(requestOf(name, options, await readPassphrase(command)));
      for (const path of healed) notify(`Wrote fresh shares of the secret to ${path}.`);
      for (const problem of problems) warn(problem);
      await writeValue(file, value);
      if (problems.length > 0) process.exitCode = EXIT.degraded;
    });

  subcommand('delete', 'Overwrite the shares of a secret with random bytes.', examples[2]).action(
    async (name: string, options: Options) => {
      const { deleteSecret } = await import('../../secrets/secrets.js');
      await deleteSecret(requestOf(name, options, await readPassphrase(command)));
    },
  );
  addExamples(command, ...examples);
}

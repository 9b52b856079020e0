import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { peerAddressIn } from '../../../../stores/peer/pasted-address.js';
import { decodeText, readUpTo } from '../../../../stores/text.js';
import { ScarfsError } from '../../../errors.js';
import { asUsage, systemReason } from '../../output/failure.js';
import { isStandardInput, standardInput } from '../standard-input.js';
import { askHidden } from './prompt.js';

export const MAX_MAIL_BYTES = 1024 * 1024;

async function readText(argument: string): Promise<string> {
  if (isStandardInput(argument) && process.stdin.isTTY) return askHidden('Invitation: ', 'Name a file that holds it.');
  const stream = isStandardInput(argument) ? standardInput('an invitation') : createReadStream(argument);
  const bytes = await readUpTo(stream, MAX_MAIL_BYTES).catch((error: unknown) => {
    throw new ScarfsError('failed', `Cannot read ${argument}: ${systemReason(error)}.`);
  });
  return decodeText(bytes);
}

/**
 * The peer:// or swarm:// address in the file, pipe or standard input that a STORE argument names, which keeps its secret
 * off the command line. Null for any other argument: no store is a bare file, so none is misread.
 */
export async function savedInvitation(argument: string): Promise<string | null> {
  const found = await stat(argument).catch(() => null);
  const isInput = isStandardInput(argument) && !found?.isDirectory();
  if (!isInput && !found?.isFile() && !found?.isFIFO()) return null;
  const text = await readText(argument);
  const address = asUsage(() => peerAddressIn(text, ['swarm', 'peer']));
  const isOtherFile = !isInput && found?.isFile() && text.trim() !== '' && !/(peer|swarm)(-join)?:/i.test(text);
  if (address !== null || isOtherFile) return address;
  const source = isInput ? 'Standard input' : argument;
  throw new ScarfsError(
    'usage',
    `${source} holds no whole peer:// or swarm:// address. Save it again, as "scarfs serve" printed it.`,
  );
}

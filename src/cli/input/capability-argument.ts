import { createReadStream } from 'node:fs';
import { decodeQuotedPrintable, decodeText, readUpTo, unwrap } from '../../../stores/text.js';
import { CAPABILITY_PREFIX, type Capability, MAX_CAPABILITY_BYTES, parseCapability } from '../../codec/capability.js';
import { ScarfsError } from '../../errors.js';
import { systemReason } from '../output/failure.js';
import { standardInput } from './standard-input.js';

export const CAPABILITY_HELP = 'what share printed, a file that holds it, or - for standard input';

async function readText(argument: string): Promise<string> {
  // UTF-16 takes two bytes a letter.
  return decodeText(
    await readUpTo(
      argument === '-' ? standardInput('the capability') : createReadStream(argument),
      2 * MAX_CAPABILITY_BYTES,
    ),
  );
}

/** Even a capability that is cut short is longer than the ending of a file's name. */
function isText(argument: string): boolean {
  const start = `${CAPABILITY_PREFIX}\\d+\\.`;
  return new RegExp(`^${start}(?!txt$)|${start}[\\w-]{40}`, 'i').test(unwrap(decodeQuotedPrintable(argument)).joined);
}

/** No error repeats the argument, which may be a capability with a mistake at its start. */
export async function readCapability(argument: string): Promise<Capability> {
  if (isText(argument)) return parseCapability(argument);
  const text = await readText(argument).catch((error: unknown) => {
    throw new ScarfsError(
      'usage',
      `That is no capability, which begins with ${CAPABILITY_PREFIX}1, nor a file that holds one (${systemReason(error)}).`,
    );
  });
  if (text.trim() === '') throw new ScarfsError('usage', 'What should hold the capability is empty. Save it again.');
  return parseCapability(text);
}

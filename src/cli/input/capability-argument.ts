import { createReadStream } from 'node:fs';
import { CAPABILITY_PREFIX, type Capability, MAX_CAPABILITY_BYTES, parseCapability } from '../../codec/capability.js';
import { ScarfsError } from '../../errors.js';
import { systemReason } from '../output/failure.js';

export const CAPABILITY_HELP = 'what share printed, a file that holds it, or - for standard input';

async function readText(argument: string): Promise<string> {
  let text = '';
  for await (const part of argument === '-' ? process.stdin : createReadStream(argument)) {
    text += part;
    if (text.length > MAX_CAPABILITY_BYTES) break;
  }
  return text;
}

/** No error repeats the argument, which may be a capability with a mistake at its start. */
export async function readCapability(argument: string): Promise<Capability> {
  if (new RegExp(`^\\s*${CAPABILITY_PREFIX}\\d+\\.(?!txt$)`).test(argument)) return parseCapability(argument);
  const text = await readText(argument).catch((error: unknown) => {
    throw new ScarfsError(
      'usage',
      `That is no capability, which begins with ${CAPABILITY_PREFIX}1, nor a file that holds one (${systemReason(error)}).`,
    );
  });
  return parseCapability(text);
}

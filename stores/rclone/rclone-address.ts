import { StoreError } from '../store.js';

/** As rclone has it. With a comma or a leading colon, an address could define a backend and its commands. */
const REMOTE_NAME = /^[\p{L}\p{N}_.+@][\p{L}\p{N}_.+@ -]*(?<! )$/u;
const MAX_ADDRESS_LENGTH = 2000;

export interface RcloneAddress {
  /** The name of a remote in the user's own configuration. */
  readonly remote: string;
  /** Without a slash at its end, unless it is no more than that. */
  readonly path: string;
}

/** Never quotes the address, since a connection string holds passwords. */
function refuse(what: string): never {
  throw new StoreError('refused', `The rclone address ${what}.`);
}

export function isRcloneAddress(address: string): boolean {
  return /^rclone:/i.test(address);
}

/** It may come from a stranger's capability, so it can name only a folder in a remote that the user has set up. */
export function parseRcloneAddress(address: string): RcloneAddress {
  const [, remote = '', given = ''] = /^rclone:([^:]*):(.*)$/is.exec(address) ?? [];
  if (!REMOTE_NAME.test(remote) || address.length > MAX_ADDRESS_LENGTH) {
    refuse(
      'must be rclone:REMOTE:PATH, with a name that `rclone listremotes` shows. Options belong in `rclone config`',
    );
  }
  // rclone turns full-width signs into plain ones. To Drive, braces hold the id of any folder, and a colon begins a URL.
  const plain = given.normalize('NFKC');
  if (/[:\\\p{Cc}\u2400-\u2421]|^[./]*\{/u.test(plain) || plain.split('/').some((part) => part.trim() === '..')) {
    refuse('has "..", a colon, a backslash, a control character or a leading { in its path. Name a plain folder');
  }
  const parts = given.split('/').filter((part) => part !== '' && part !== '.');
  return { remote, path: (given.startsWith('/') ? '/' : '') + parts.join('/') };
}

/** As rclone takes it. */
export function locationOf({ remote, path }: RcloneAddress): string {
  return `${remote}:${path}`;
}

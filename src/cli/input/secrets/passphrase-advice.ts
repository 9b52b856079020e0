import { QUOTED } from '../../../../stores/text.js';
import { warn } from '../../output/terminal.js';

const WEAK_BITS = 40;
const HIDDEN_SPACE = /^ | $|[^\S ]|[\u00ad\u200b\u2060\ufeff]/u;
const FIRST_GUESSES =
  /p[a@]ss(?:w[o0]rd|phrase)?|secret|letmein|welcome|changeme|iloveyou|admin|backup|scarfs|test|(?:19|20)\d\d/gi;
const RUNS = ['abcdefghijklmnopqrstuvwxyz', '01234567890', 'qwertyuiop', 'asdfghjkl', 'zxcvbnm'];
const ALPHABETS: readonly (readonly [RegExp, number])[] = [
  [/[a-z]/, 26],
  [/[A-Z]/, 26],
  [/\d/, 10],
  [/[ -/:-@[-`{-~]/, 33],
  [/\P{ASCII}/u, 33],
  [/[\u2e80-\u{10ffff}]/u, 2000],
];

/** Counts generously, so what it calls weak surely is. Repeats, runs of keys and the first guesses count as a letter. */
export function isWeak(passphrase: string): boolean {
  const letters = [
    ...passphrase
      .slice(0, 256)
      .toLowerCase()
      .replace(FIRST_GUESSES, '*')
      .replace(/(.+?)\1+/gu, '$1'),
  ];
  const fresh = letters.filter(
    (letter, index) => !index || !RUNS.some((run) => run.includes(letters[index - 1] + letter)),
  );
  const alphabet = ALPHABETS.reduce((sum, [pattern, size]) => sum + (pattern.test(passphrase) ? size : 0), 1);
  return fresh.length * Math.log2(alphabet) < WEAK_BITS;
}

/** Spaces count, and whoever later types what they saw in the file would be locked out. */
export function adviseOnNewPassphrase(passphrase: string): string {
  if (HIDDEN_SPACE.test(passphrase)) {
    warn('The passphrase has a space at one end, a tab or a special space. It must always be given just so.');
  }
  if (isWeak(passphrase)) {
    warn('The passphrase is easy to guess, and whoever holds one store can try. Five random words make a good one.');
  }
  return passphrase;
}

/** What may have slipped into a passphrase that opens nothing, or null. */
export function suspicionOf(passphrase: string): string | null {
  if (HIDDEN_SPACE.test(passphrase)) {
    return 'The passphrase given has a space at one end, a tab or a special space, which counts as a part of it.';
  }
  return QUOTED.exec(passphrase)?.[0] === passphrase
    ? 'The quotes around the passphrase given count as a part of it.'
    : null;
}

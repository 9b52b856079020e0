import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { Patterns } from '../../files/patterns.js';
import type { LocalStats } from '../batch.js';
import { endsInSlash, joinPath } from '../items.js';
import type { Selection } from '../local-source.js';

/** As the Cache Directory Tagging Specification has them. */
const CACHE_TAG = 'CACHEDIR.TAG';
const CACHE_SIGNATURE = Buffer.from('Signature: 8a477f597d28d172789f06886806bc55');

export interface Exclusions {
  /** In gitignore's syntax, as if in a file at the top of each source. */
  readonly excludes?: readonly string[];
  readonly excludeCaches?: boolean;
  readonly oneFileSystem?: boolean;
}

async function isCacheTag(path: Buffer): Promise<boolean> {
  const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  const { buffer } = await file.read(Buffer.alloc(CACHE_SIGNATURE.length)).finally(() => file.close());
  return buffer.equals(CACHE_SIGNATURE);
}

/** What is left of a pattern's names once they have matched all of `top`. A `**` may do so in several ways. */
function remainders(names: readonly string[], top: readonly string[]): string[] {
  const [[first, ...rest], [folder, ...below]] = [names, top];
  if (folder === undefined) return names.join('') === '' ? [] : [`/${names.join('/')}`];
  if (first === '**') return [...remainders(rest, top), ...remainders(names, below)];
  return first && (first === folder || new Patterns([`/${first}`]).matches(folder)) ? remainders(rest, below) : [];
}

/** People also write `./name`, and whole local paths, whose first name is spelt out. Those get twins that start at the source. */
function anchored(lines: readonly string[], tops: readonly string[]): string[] {
  return lines.flatMap((line) => {
    const sign = line.startsWith('!') ? '!' : '';
    const names = line.slice(sign.length).split('/');
    const twins = ['.', ...tops].flatMap((path) => {
      const top = path.split('/');
      const spelt = path === '.' ? 1 : 2;
      const starts = top.slice(0, spelt).every((name, index) => name === names[index]);
      return starts ? remainders(names.slice(spelt), top.slice(spelt)) : [];
    });
    return [line, ...new Set(twins.map((twin) => sign + twin))];
  });
}

/** What a backup takes of one source. */
export class SourceSelection implements Selection {
  private readonly patterns: Patterns;
  private readonly prefixBytes: number;
  private device: number | undefined;

  constructor(
    source: { readonly path: Buffer; readonly typed?: string },
    private readonly exclusions: Exclusions,
    readonly onLeftOut: (path: Buffer) => void,
  ) {
    const { path, typed = path.toString() } = source;
    this.patterns = new Patterns(anchored(exclusions.excludes ?? [], [path.toString(), typed]));
    this.prefixBytes = path.length + (endsInSlash(path) ? 0 : 1);
  }

  excludes(path: Buffer, isFolder?: boolean): boolean {
    if (!this.exclusions.excludes?.length) return false;
    const inside = path.toString('utf8', this.prefixBytes);
    return (
      (isFolder === true || this.patterns.matches(inside)) &&
      (isFolder === false || this.patterns.matches(`${inside}/`))
    );
  }

  /** The first folder that is asked about is the source. */
  async namesIn(path: Buffer, stats: LocalStats, list: () => Promise<string[]>): Promise<string[]> {
    const { excludeCaches, oneFileSystem } = this.exclusions;
    this.device ??= stats.device;
    if (oneFileSystem && stats.device !== this.device) {
      this.onLeftOut(path);
      return [];
    }
    const names = await list();
    if (!excludeCaches || !names.includes(CACHE_TAG)) return names;
    return (await isCacheTag(joinPath(path, Buffer.from(CACHE_TAG))).catch(() => false)) ? [CACHE_TAG] : names;
  }
}

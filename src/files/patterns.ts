import ignore, { type Ignore } from 'ignore';

/** The library remembers every path that it was asked about, so it is replaced after this many. */
const REMEMBERED = 20_000;

/** Patterns in gitignore's syntax. */
export class Patterns {
  private matcher: Ignore | null = null;
  private asked = 0;

  constructor(
    private readonly lines: readonly string[],
    private readonly ignoresCase = false,
  ) {}

  /** `path` has no slash at its start, and one at its end if it is a folder. All below a folder that matches does too. */
  matches(path: string): boolean {
    if (this.lines.length === 0) return false;
    if (!this.matcher || ++this.asked % REMEMBERED === 0)
      this.matcher = ignore({ ignorecase: this.ignoresCase, allowRelativePaths: true }).add(this.lines);
    return this.matcher.ignores(path);
  }
}

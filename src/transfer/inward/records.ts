/** What a volume remembers of the copies that `backup` keeps. */
import type { Time } from '../../../mount/filesystem.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { Settings } from '../../keylist/settings.js';

const MAX_SPANS = 8;

/** Of one copy. */
export class CopyRecord {
  private readonly key: string;

  constructor(
    private readonly settings: KeyList['settings'],
    copyPath: Buffer,
    private readonly sourcePath: Buffer,
  ) {
    this.key = copyPath.toString('hex');
  }

  /** When it was last finished. */
  get sizeBytes(): number {
    return this.held?.sizeBytes ?? 0;
  }

  get isOfSource(): boolean {
    return this.held?.source === this.sourcePath.toString('hex');
  }

  /** Whether something else than a backup made a change at this time. After a run that was killed, it errs towards yes. */
  isByHand({ s, ns }: Time, runBeganMs: number): boolean {
    const timeMs = s * 1000 + Math.floor(ns / 1e6);
    const spans = this.settings.get('unfinishedBackups')?.[this.key] ?? [];
    if (spans.some(([fromMs, toMs]) => fromMs <= timeMs && timeMs <= toMs)) return false;
    return timeMs > (this.held?.settledMs ?? runBeganMs) && timeMs < runBeganMs;
  }

  /** All that the copy holds now is from its source, or is kept in a snapshot. */
  settle(sizeBytes: number, settledMs: number): void {
    const record = { source: this.sourcePath.toString('hex'), sizeBytes, settledMs };
    this.settings.set('backupSources', { ...this.settings.get('backupSources'), [this.key]: record });
  }

  /** Call as a run begins, and with its span if that ends without a snapshot. */
  markUnfinished(span?: readonly [fromMs: number, toMs: number]): void {
    const all = this.settings.get('unfinishedBackups');
    const spans = [...(all?.[this.key] ?? []), ...(span ? [span] : [])].slice(-MAX_SPANS);
    this.settings.set('unfinishedBackups', { ...all, [this.key]: spans });
  }

  /** Notes how many paths could not be read and have no copy. Returns whether those have become more. */
  noteGaps(count: number): boolean {
    const { [this.key]: before = 0, ...others } = this.settings.get('backupGaps') ?? {};
    if (count !== before) this.settings.set('backupGaps', count > 0 ? { ...others, [this.key]: count } : others);
    return count > before;
  }

  markFinished(): void {
    const { [this.key]: _, ...others } = this.settings.get('unfinishedBackups') ?? {};
    this.settings.set('unfinishedBackups', others);
  }

  private get held(): Settings['backupSources'][string] | undefined {
    return this.settings.get('backupSources')?.[this.key];
  }
}

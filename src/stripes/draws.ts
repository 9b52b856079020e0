/**
 * Chain seeds are drawn in order from windows that a head has announced to the pool. So every token is
 * on record before its unit is put, at no cost per stripe, and whoever comes after a crash can name
 * the units that were under way, even with nothing but the pool.
 */
import { drawnSeed } from '../codec/keys.js';
import type { Value } from '../codec/values.js';
import { Fields, ValueReader } from '../codec/values.js';
import type { KeyList } from '../keylist/keylist.js';
import type { World } from '../world.js';

export interface DrawWindow {
  readonly key: Buffer;
  readonly from: number;
  readonly to: number;
  /** The most links of a chain that its stripes use. */
  readonly links: number;
}

/** Each spare draw costs deletes after a crash, so the stock grows only while it is being used up. */
const MIN_STOCK = 16;
const MAX_STOCK = 512;
/** Only a home that crashes this often with no cut in between loses track of old units. */
const MAX_WINDOWS = 16;
export const MAX_LINKS = 128;

export function windowsToValue(windows: readonly DrawWindow[]): Value {
  return windows.map(({ key, from, to, links }) => [key, from, to, links]);
}

export function readWindows(fields: Fields): DrawWindow[] {
  return fields.each((items) => {
    const window = items.list();
    const key = window.bytes(32);
    const from = window.number();
    return { key, from, to: window.number(from, from + 2 ** 24), links: window.number(1, MAX_LINKS) };
  });
}

/** The windows with draws that no cut has accounted for, as far as this key-list knows. */
export function recordedWindows({ state }: KeyList): DrawWindow[] {
  const recorded = new ValueReader(Buffer.from(state.require('draws').windows, 'base64'), 'The key-list').value();
  return readWindows(new Fields([recorded], 'The key-list'));
}

/** One window for each key, covering all that any head has said of it. */
export function mergeWindows(windows: readonly DrawWindow[]): DrawWindow[] {
  const byKey = new Map<string, DrawWindow>();
  for (const window of windows) {
    const { from, to, links } = byKey.get(window.key.toString('hex')) ?? window;
    const widest = {
      from: Math.min(from, window.from),
      to: Math.max(to, window.to),
      links: Math.max(links, window.links),
    };
    byKey.set(window.key.toString('hex'), { key: window.key, ...widest });
  }
  return [...byKey.values()].sort((a, b) => a.to - b.to);
}

export class Draws {
  windows: DrawWindow[] = [];
  /** Draws below this are announced. */
  private granted = 0;
  private grantedLinks = 0;
  private wantedLinks = 0;
  private stock = MIN_STOCK;
  private keyIsFresh = false;
  private nextAtCut: number;
  /** Taken, but neither a stripe nor garbage in the key-list yet. */
  private readonly open = new Set<number>();

  constructor(
    public next: number,
    private readonly world: World,
  ) {
    this.nextAtCut = next;
  }

  get settled(): boolean {
    return this.open.size === 0;
  }

  /** Every draw below this is accounted for in the key-list. */
  get floor(): number {
    let floor = this.next;
    for (const draw of this.open) floor = Math.min(floor, draw);
    return floor;
  }

  get wantsAnnouncing(): boolean {
    return this.runningLow || this.wantedLinks > this.grantedLinks;
  }

  private get runningLow(): boolean {
    return this.granted - this.next < this.stock / 2;
  }

  /** An earlier run's windows stay in the heads until a cut accounts for them, but are not drawn from. */
  inherit(windows: readonly DrawWindow[]): void {
    this.windows = windows.slice(-MAX_WINDOWS);
    this.next = Math.max(this.next, ...windows.map(({ to }) => to));
    this.nextAtCut = this.next;
  }

  /** Null if a head must announce more first. */
  take(links: number): { draw: number; chainSeed: Buffer } | null {
    this.wantedLinks = Math.max(this.wantedLinks, links);
    const window = this.windows.find(({ to }) => to > this.next);
    if (!window || this.next >= this.granted || links > this.grantedLinks) return null;
    this.open.add(this.next);
    return { draw: this.next, chainSeed: drawnSeed(window.key, this.next++) };
  }

  settle(draw: number): void {
    this.open.delete(draw);
  }

  /** Tops the stock up. Returns what to call once a head with the new windows is in the pool. */
  extend(): () => void {
    const links = Math.max(1, this.wantedLinks);
    if (this.granted > 0 && this.runningLow) this.stock = Math.min(MAX_STOCK, 4 * this.stock);
    this.windows = this.windows.map((window) => ({ ...window, links: Math.max(window.links, links) }));
    const last = this.windows.at(-1);
    const to = Math.max(last?.to ?? 0, this.next + this.stock);
    if (last && this.keyIsFresh) {
      this.windows[this.windows.length - 1] = { ...last, to };
    } else if (to > (last?.to ?? 0)) {
      // A new key after each cut keeps an old copy of the key-list from foretelling where stripes go.
      const fresh = { key: this.world.randomBytes(32), from: Math.max(last?.to ?? 0, this.next), to, links };
      this.windows = [...this.windows.slice(1 - MAX_WINDOWS), fresh];
      this.keyIsFresh = true;
    }
    return () => {
      this.granted = to;
      this.grantedLinks = links;
    };
  }

  /** At a cut: forgets the draws that it accounts for, and stock that is not being used or that must not be. */
  trim(floor: number, keepsStock: boolean): void {
    this.stock = Math.max(MIN_STOCK, Math.min(this.stock, this.next - this.nextAtCut));
    this.nextAtCut = this.next;
    const ceiling = this.next + (keepsStock ? this.stock : 0);
    this.granted = Math.min(this.granted, ceiling);
    this.windows = this.windows
      .map((window) => ({ ...window, from: Math.max(window.from, floor), to: Math.min(window.to, ceiling) }))
      .filter(({ from, to }) => from < to);
    this.keyIsFresh = false;
  }
}

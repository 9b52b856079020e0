import { hash } from 'node:crypto';
import type { Documents } from '../documents.js';
import type { Settings } from '../settings.js';

const DIGEST_BYTES = 16;

const nameOf = (iv: Buffer): `units ${string}` => `units ${iv.toString('hex', 0, 16)}`;
const digestOf = (unit: Buffer): Buffer => hash('sha256', unit, 'buffer').subarray(0, DIGEST_BYTES);

/** Whoever has a capability can seal units for that share's stripes, so those are also known by their digests. */
export class UnitDigests {
  constructor(private readonly settings: Documents<Settings>) {}

  note(iv: Buffer, units: readonly Buffer[]): void {
    this.settings.set(nameOf(iv), Buffer.concat(units.map(digestOf)).toString('base64'), 'quiet');
  }

  forget(iv: Buffer): void {
    if (this.settings.get(nameOf(iv))) this.settings.remove(nameOf(iv), 'quiet');
  }

  /** True also if there is no digest to compare the sealed unit with. */
  allows(iv: Buffer, link: number, unit: Buffer): boolean {
    const digests = this.settings.get(nameOf(iv));
    const digest = digests && Buffer.from(digests, 'base64').subarray(link * DIGEST_BYTES, (link + 1) * DIGEST_BYTES);
    return !digest || digest.length === 0 || digest.equals(digestOf(unit));
  }
}

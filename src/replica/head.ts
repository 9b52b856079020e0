/** The head is the pin that says what the replica is, who writes it, and which tokens may be in use. */
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { headTrailKey } from '../codec/keys.js';
import type { Fields, Value } from '../codec/values.js';
import { hasVolume } from '../home/home.js';
import type { Writer } from '../keylist/settings.js';
import { type DrawWindow, readWindows, windowsToValue } from '../stripes/draws.js';
import { type BlobRef, blobToValue, readBlobRef } from './blob.js';
import type { Pin, Trail } from './trail.js';

export interface Segment extends BlobRef {
  /** The owner of its stripes in the writer's key-list. */
  readonly id: number;
}

/** The key-list at one moment: the changes in the segments, a checkpoint first, and then those in the tail. */
export interface Cut {
  /** Random for each time a volume is opened. */
  readonly run: string;
  readonly number: number;
  /** Every draw below this is in the cut, as a stripe or as garbage. */
  readonly floor: number;
  readonly segments: readonly Segment[];
  readonly tail: Buffer;
}

export interface Head {
  /** Its number on the trail. */
  readonly generation: number;
  /** Grows each time a home takes the volume over. */
  readonly term: number;
  readonly writer: Writer;
  readonly windows: readonly DrawWindow[];
  readonly cut: Cut;
}

const FENCE_LEVEL = 255;
const MAX_HOME_BYTES = 400;

export function headTrail(masterKey: Buffer): Trail {
  return { key: headTrailKey(masterKey), levels: 6 };
}

/** Put by whoever starts a term, at a name that the writer before it keeps an eye on. */
export function fence(trail: Trail, term: number): Pin {
  return { trail, level: FENCE_LEVEL, number: term };
}

export function cutToValue({ run, number, floor, segments, tail }: Cut): Value {
  return [run, number, floor, segments.map((segment) => [segment.id, ...blobToValue(segment)]), tail];
}

export function readCut(fields: Fields): Cut {
  const [run, number, floor] = [fields.text(), fields.number(), fields.number()];
  const segments = fields.each((items) => {
    const segment = items.list();
    return { id: segment.number(), ...readBlobRef(segment) };
  });
  return { run, number, floor, segments, tail: fields.bytes() };
}

export function writerRecord({ machine, home }: Writer): Value[] {
  return [machine, home];
}

export function readWriter(fields: Fields): Writer {
  return { machine: fields.text(), home: fields.text() };
}

export function headRecord({ term, writer, windows, cut }: Head): Value[] {
  return [term, ...writerRecord(writer), windowsToValue(windows), cutToValue(cut)];
}

export function readHead(generation: number, record: Fields): Head {
  return {
    generation,
    term: record.number(1),
    writer: readWriter(record),
    windows: readWindows(record),
    cut: readCut(record.list()),
  };
}

export function newestFirst(a: Head, b: Head): number {
  return b.term - a.term || b.cut.number - a.cut.number || b.generation - a.generation;
}

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 32);

export function writerAt(home: string): Writer {
  const machineId = existsSync('/etc/machine-id') ? readFileSync('/etc/machine-id', 'utf8').trim() : '';
  return {
    machine: digest(machineId || hostname()),
    home: Buffer.byteLength(home) <= MAX_HOME_BYTES ? home : digest(home),
  };
}

export function sameWriter(a: Writer, b: Writer): boolean {
  return a.machine === b.machine && a.home === b.home;
}

/** Whether `other` cannot still be writing: it is this very home, or one that is gone from this machine. */
export function isGone(other: Writer, me: Writer): boolean {
  if (other.machine !== me.machine) return false;
  return other.home === me.home || (other.home.startsWith('/') && !hasVolume(other.home));
}

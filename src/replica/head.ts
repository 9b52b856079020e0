/** The head is the pin that says what the replica is, who writes it, and which tokens may be in use. */
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { headTrailKey } from '../codec/keys.js';
import type { Fields, Value } from '../codec/values.js';
import { encodeValue } from '../codec/values.js';
import { hasVolume } from '../home/home.js';
import type { Writer } from '../keylist/settings.js';
import { type DrawWindow, readWindows, windowsToValue } from '../stripes/draws.js';
import type { World } from '../world.js';
import { type BlobRef, blobToValue, readBlobRef } from './blob.js';
import type { FoundPin, Pin, Trail } from './trail.js';

export interface Segment extends BlobRef {
  /** The owner of its stripes in the writer's key-list. */
  readonly id: number;
  /** Absent in a segment that is coded like files' stripes. */
  readonly copies?: {
    /** For each link, the holder that was given a whole copy, or 0. */
    readonly holders: readonly number[];
    /** What stands in for a stripe that a copy has lost. */
    readonly spare: BlobRef;
  };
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
  /** By the writer's clock. Absent in the cuts of an earlier scarfs. */
  readonly timeMs?: number;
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

function segmentToValue(segment: Segment): Value {
  const { id, copies } = segment;
  return [id, ...blobToValue(segment), ...(copies ? [copies.holders, blobToValue(copies.spare)] : [])];
}

function readSegment(fields: Fields): Segment {
  const segment = { id: fields.number(), ...readBlobRef(fields) };
  if (fields.done) return segment;
  return { ...segment, copies: { holders: fields.each((items) => items.number()), spare: readBlobRef(fields.list()) } };
}

export function cutToValue({ run, number, floor, segments, tail, timeMs }: Cut): Value {
  return [run, number, floor, segments.map(segmentToValue), tail, ...(timeMs === undefined ? [] : [timeMs])];
}

export function readCut(fields: Fields): Cut {
  const [run, number, floor] = [fields.text(), fields.number(), fields.number()];
  const cut = { run, number, floor, segments: fields.each((items) => readSegment(items.list())), tail: fields.bytes() };
  return fields.done ? cut : { ...cut, timeMs: fields.number() };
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

export const cutNameOf = ({ cut }: Pick<Head, 'cut'>): string => `${cut.run}/${cut.number}`;

export function newestFirst(a: Head, b: Head): number {
  return b.term - a.term || b.cut.number - a.cut.number || b.generation - a.generation;
}

/** The heads among the pins of their trail. */
export function headsIn(pins: readonly FoundPin[]): Head[] {
  return pins.flatMap(({ level, number, record }) => (level === 0 && record ? [readHead(number, record)] : []));
}

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 32);

export function writerAt(home: string, { machine }: Pick<World, 'machine'>): Writer {
  const machineId = existsSync('/etc/machine-id') ? readFileSync('/etc/machine-id', 'utf8').trim() : '';
  return {
    machine: digest(machine || machineId || hostname()),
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

export function encodeCut(cut: Cut): string {
  return encodeValue(cutToValue(cut)).toString('base64');
}

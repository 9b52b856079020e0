/** The one encoding of structured data: a type byte, then LEB128 numbers and lengths. */
import { ScarfsError } from '../errors.js';

/** Numbers are safe integers. */
export type Value = null | number | string | Buffer | readonly Value[];

const NULL = 0;
const NATURAL = 1;
const NEGATIVE = 2;
const BYTES = 3;
const TEXT = 4;
const LIST = 5;
const MAX_DEPTH = 8;
const MAX_NUMBER_BYTES = 8;

export class ValueWriter {
  private buffer: Buffer = Buffer.allocUnsafe(256);
  length = 0;

  value(value: Value): void {
    if (typeof value === 'number') {
      if (!Number.isSafeInteger(value)) throw new RangeError(`${value} is not a safe integer`);
      this.tagged(value < 0 ? NEGATIVE : NATURAL, Math.abs(value));
    } else if (value === null) {
      this.reserve(1);
      this.buffer[this.length++] = NULL;
    } else if (Buffer.isBuffer(value)) {
      this.tagged(BYTES, value.length);
      this.raw(value);
    } else if (typeof value === 'string') {
      const bytes = Buffer.from(value);
      this.tagged(TEXT, bytes.length);
      this.raw(bytes);
    } else {
      this.tagged(LIST, value.length);
      for (const item of value) this.value(item);
    }
  }

  /** The list of `first` and then `rest`. */
  listAfter(first: Value, rest: readonly Value[]): void {
    this.tagged(LIST, 1 + rest.length);
    this.value(first);
    for (const item of rest) this.value(item);
  }

  raw(bytes: Buffer): void {
    this.reserve(bytes.length);
    this.buffer.set(bytes, this.length);
    this.length += bytes.length;
  }

  /** Later writes leave these bytes as they are. */
  bytes(from = 0): Buffer {
    return this.buffer.subarray(from, this.length);
  }

  private tagged(type: number, natural: number): void {
    this.reserve(1 + MAX_NUMBER_BYTES);
    this.buffer[this.length++] = type;
    let rest = natural;
    for (; rest >= 128; rest = Math.floor(rest / 128)) this.buffer[this.length++] = (rest % 128) + 128;
    this.buffer[this.length++] = rest;
  }

  private reserve(moreBytes: number): void {
    if (this.length + moreBytes <= this.buffer.length) return;
    const larger = Buffer.allocUnsafe(Math.max(2 * this.buffer.length, this.length + moreBytes));
    this.buffer.copy(larger, 0, 0, this.length);
    this.buffer = larger;
  }
}

export function encodeValue(value: Value): Buffer {
  const writer = new ValueWriter();
  writer.value(value);
  return writer.bytes();
}

function malformed(subject: string, why: string): ScarfsError {
  return new ScarfsError('damaged', `${subject} is damaged: ${why}.`);
}

class CutShort extends ScarfsError {}

/** Buffers that it returns are views of its input. */
export class ValueReader {
  position = 0;

  constructor(
    private readonly input: Buffer,
    private readonly subject: string,
  ) {}

  get done(): boolean {
    return this.position === this.input.length;
  }

  /** Undefined, with the position unchanged, if the input ends inside the value. */
  valueIfWhole(): Value | undefined {
    const start = this.position;
    try {
      return this.value();
    } catch (error) {
      if (!(error instanceof CutShort)) throw error;
      this.position = start;
      return undefined;
    }
  }

  value(depth = 0): Value {
    const type = this.byte();
    if (type === NULL) return null;
    if (type > LIST) throw malformed(this.subject, 'it holds an unknown type');
    const natural = this.natural();
    if (type === NATURAL) return natural;
    if (type === NEGATIVE) return 0 - natural;
    this.require(natural);
    if (type === LIST) {
      if (depth === MAX_DEPTH) throw malformed(this.subject, 'it nests too deeply');
      const items: Value[] = [];
      while (items.length < natural) items.push(this.value(depth + 1));
      return items;
    }
    this.position += natural;
    const bytes = this.input.subarray(this.position - natural, this.position);
    return type === BYTES ? bytes : bytes.toString();
  }

  private require(count: number): void {
    if (count > this.input.length - this.position) {
      throw new CutShort('damaged', `${this.subject} is damaged: it is cut short.`);
    }
  }

  private byte(): number {
    this.require(1);
    return this.input[this.position++] as number;
  }

  private natural(): number {
    let natural = 0;
    for (let index = 0, scale = 1; index < MAX_NUMBER_BYTES; index++, scale *= 128) {
      const byte = this.byte();
      natural += (byte % 128) * scale;
      if (byte < 128 && Number.isSafeInteger(natural)) return natural;
    }
    throw malformed(this.subject, 'it holds a number that is too large');
  }
}

/** Takes the items of a list in turn, checking each against what the format expects. */
export class Fields {
  private readonly items: readonly Value[];
  private index = 0;

  constructor(
    list: Value | undefined,
    private readonly subject: string,
  ) {
    if (!Array.isArray(list)) throw malformed(subject, 'a list is missing');
    this.items = list;
  }

  /** Reads the list at the start of `bytes`. What follows it is padding. */
  static of(bytes: Buffer, subject: string): Fields {
    return new Fields(new ValueReader(bytes, subject).value(), subject);
  }

  get done(): boolean {
    return this.index >= this.items.length;
  }

  number(low = 0, high = Number.MAX_SAFE_INTEGER): number {
    const item = this.items[this.index++];
    if (typeof item === 'number' && item >= low && item <= high) return item;
    throw malformed(this.subject, 'a number is missing or out of bounds');
  }

  bytes(length?: number): Buffer {
    const item = this.items[this.index++];
    if (Buffer.isBuffer(item) && (length === undefined || item.length === length)) return item;
    throw malformed(this.subject, 'a byte string is missing or has the wrong length');
  }

  text(): string {
    const item = this.items[this.index++];
    if (typeof item === 'string') return item;
    throw malformed(this.subject, 'a text is missing');
  }

  list(): Fields {
    return new Fields(this.items[this.index++], this.subject);
  }

  /** A list whose items are all read the same way. */
  each<T>(read: (items: Fields) => T): T[] {
    const items = this.list();
    const results: T[] = [];
    while (!items.done) results.push(read(items));
    return results;
  }
}

import { ScarfsError } from '../errors.js';
import type { Reach } from './changes.js';
import type { Table } from './table.js';

export interface DocumentRow {
  name: string;
  json: string;
}

/** A small table of named JSON values, kept in memory. Values are replaced, never changed in place. */
export class Documents<Shape extends object> {
  private values: Partial<Shape> = {};

  constructor(private readonly table: Table<DocumentRow>) {}

  load(): void {
    this.values = {};
    for (const { name, json } of this.table.rows()) {
      try {
        this.values[name as keyof Shape] = JSON.parse(json);
      } catch {
        // The parser's message would quote the text, which holds keys.
        throw new ScarfsError('damaged', 'The key-list is damaged: it holds a setting that is not JSON.');
      }
    }
  }

  get<Name extends keyof Shape & string>(name: Name): Shape[Name] | undefined {
    return this.values[name];
  }

  /** For a value that every volume has from the start. */
  require<Name extends keyof Shape & string>(name: Name): Shape[Name] {
    const value = this.values[name];
    if (value === undefined) throw new Error(`the key-list has no ${name}`);
    return value;
  }

  names(): string[] {
    return Object.keys(this.values);
  }

  /** Writes nothing if the value is the same. */
  set<Name extends keyof Shape & string>(name: Name, value: Shape[Name], reach: Reach = 'pool'): void {
    if (value === this.values[name]) return;
    const json = JSON.stringify(value);
    if (json === JSON.stringify(this.values[name])) return;
    this.table.put({ name, json }, reach);
    this.values[name] = value;
  }

  remove(name: keyof Shape & string, reach: Reach = 'pool'): void {
    this.table.remove([name], reach);
    delete this.values[name];
  }
}

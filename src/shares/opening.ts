/** Finds a share in some stores, and gives only the bytes that its capability vouches for. */
import type { Capability } from '../codec/capability.js';
import { ScarfsError } from '../errors.js';
import type { Holder } from '../pool/holder.js';
import type { Discovery, Party } from '../replica/recovery/discovery.js';
import { inBrackets } from '../replica/recovery/master-key.js';
import { type Contents, Digester, digestOf, inBlocks, isBlockAt } from './digests.js';
import { editionsOn, readAll, type Source } from './reader.js';

export interface OpenShare {
  readonly sizeBytes: number;
  readonly archive: AsyncGenerator<Buffer>;
}

function altered(): ScarfsError {
  return new ScarfsError(
    'damaged',
    'The share was altered in its stores, and is not what the capability stands for. Name more of its stores with ' +
      '--store, or ask its owner to run `scarfs scrub --repair`.',
  );
}

function without(party: Party, suspect: Holder): Source {
  const isOther = (holder: Holder): boolean => holder !== suspect;
  return {
    unitSizeBytes: party.unitSizeBytes,
    keepers: async () => (await party.keepers()).filter(isOther),
    candidates: async (token) => (await party.candidates(token)).filter(isOther),
  };
}

/** Reads from all the stores and then, for as long as that fails, from all but one. */
class CheckedShare {
  private readonly sources: Source[];
  private failure: ScarfsError | null = null;

  constructor(
    party: Party,
    private readonly key: Buffer,
    private readonly digest: Buffer,
    private readonly advice: string,
  ) {
    this.sources = [party, ...party.stores.flatMap(({ holders }) => holders).map((one) => without(party, one))];
  }

  /** Null if the stores have no pin of it. Unless a pin lists the blocks' digests, this reads the whole archive. */
  async contents(): Promise<Contents | null> {
    for (const readsAll of [false, true]) {
      for (const source of this.sources) {
        try {
          const editions = await editionsOn(source, this.key);
          if (editions.length === 0 && source === this.sources[0]) return null;
          const pinned = editions.flatMap(([, { sizeBytes, blockDigests }]) =>
            blockDigests ? { sizeBytes, blockDigests } : [],
          );
          const found = (readsAll ? [await this.measure(source)] : pinned).find((one) =>
            digestOf(one).equals(this.digest),
          );
          if (found) return found;
          if (readsAll) this.failure = altered();
        } catch (error) {
          this.note(error);
        }
      }
    }
    throw this.failure;
  }

  async *archive(contents: Contents): AsyncGenerator<Buffer> {
    let position = 0;
    this.failure = null;
    for (const source of this.sources) {
      try {
        for await (const block of inBlocks(this.read(source, position))) {
          if (!isBlockAt(contents, position, block)) break;
          position += block.length;
          yield block;
          if (position === contents.sizeBytes) return;
        }
        this.failure = altered();
      } catch (error) {
        this.note(error);
      }
    }
    throw this.failure;
  }

  private async measure(source: Source): Promise<Contents> {
    const digester = new Digester();
    for await (const _ of digester.pass(this.read(source, 0)));
    return digester.contents;
  }

  private async *read(source: Source, fromByte: number): AsyncGenerator<Buffer> {
    const [newest] = await editionsOn(source, this.key);
    if (!newest) throw new ScarfsError('unreadable', 'The share was ended, or its stores went away.');
    yield* readAll(source, this.key, newest, this.advice, fromByte);
  }

  private note(error: unknown): void {
    if (!(error instanceof ScarfsError)) throw error;
    this.failure ??= error;
  }
}

async function openIn(
  party: Party,
  { key, digest }: Pick<Capability, 'key' | 'digest'>,
  advice: string,
): Promise<OpenShare | null> {
  if (!digest) {
    const [newest] = await editionsOn(party, key);
    return newest ? { sizeBytes: newest[1].sizeBytes, archive: readAll(party, key, newest, advice) } : null;
  }
  const share = new CheckedShare(party, key, digest, advice);
  const contents = await share.contents();
  return contents && { sizeBytes: contents.sizeBytes, archive: share.archive(contents) };
}

export async function openShare(
  { parties, problems, laterFormat }: Discovery,
  capability: Pick<Capability, 'key' | 'digest'>,
): Promise<OpenShare> {
  const unusable = inBrackets(problems);
  if (parties.length === 0)
    throw (
      laterFormat ?? new ScarfsError('offline', `None of the stores can be used${unusable}. Name them with --store.`)
    );
  for (const party of parties) {
    const share = await openIn(party, capability, `Name more of its stores with --store${unusable}.`);
    if (share) return share;
  }
  throw new ScarfsError('failed', `These stores hold no such share${unusable}. It was ended, or is in other stores.`);
}

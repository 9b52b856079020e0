/** Whoever has a capability can seal units and pins for its share. So a capability also says what the archive is. */
import { createHash, hash } from 'node:crypto';
import { SHARE_DIGEST_BYTES } from '../codec/capability.js';
import { uint64 } from '../codec/keys.js';

const BLOCK_BYTES = 4 * 1024 * 1024;

export interface Contents {
  readonly sizeBytes: number;
  /** One for each block of the archive, in a row. */
  readonly blockDigests: Buffer;
}

const short = (digest: Buffer): Buffer => digest.subarray(0, SHARE_DIGEST_BYTES);

export function digestOf({ sizeBytes, blockDigests }: Contents): Buffer {
  return short(createHash('sha256').update(uint64(sizeBytes)).update(blockDigests).digest());
}

/** Cuts an archive into its blocks. Each part is copied before the next is asked for. */
export async function* inBlocks(parts: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let [block, filled] = [Buffer.allocUnsafe(BLOCK_BYTES), 0];
  for await (const part of parts) {
    for (let done = 0; done < part.length; ) {
      const copied = part.copy(block, filled, done);
      done += copied;
      filled += copied;
      if (filled < BLOCK_BYTES) continue;
      yield block;
      [block, filled] = [Buffer.allocUnsafe(BLOCK_BYTES), 0];
    }
  }
  if (filled > 0) yield block.subarray(0, filled);
}

export function isBlockAt({ blockDigests }: Contents, position: number, block: Buffer): boolean {
  const at = (position / BLOCK_BYTES) * SHARE_DIGEST_BYTES;
  return short(hash('sha256', block, 'buffer')).equals(blockDigests.subarray(at, at + SHARE_DIGEST_BYTES));
}

/** Works out the contents of an archive that passes through it. */
export class Digester {
  private sizeBytes = 0;
  private readonly digests: Buffer[] = [];

  get contents(): Contents {
    return { sizeBytes: this.sizeBytes, blockDigests: Buffer.concat(this.digests) };
  }

  async *pass(parts: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const block of inBlocks(parts)) {
      this.sizeBytes += block.length;
      this.digests.push(short(hash('sha256', block, 'buffer')));
      yield block;
    }
  }
}

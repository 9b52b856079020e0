import type { StoreSpec } from '../../stores/store.js';
import type { Environment } from '../pool/environment.js';
import { discover } from '../replica/recovery/discovery.js';
import { openShare } from '../shares/opening.js';
import { realWorld } from '../world.js';
import { readArchive } from './archive.js';
import { Tally, type TransferReport } from './items.js';
import { writeLocalTree } from './local-sink.js';
import { type OutputJob, writeToOutput } from './output-sink.js';
import { System } from './system.js';

export interface FetchRequest extends Pick<Environment, 'openStore'> {
  readonly key: Buffer;
  readonly digest?: Buffer;
  readonly stores: readonly StoreSpec[];
  /** Absolute. Null hands a file's content to the job's `output`. */
  readonly destination: Buffer | null;
}

/** Needs no home, and writes nothing to the stores. */
export function fetchShare(
  { key, digest, stores, destination, openStore }: FetchRequest,
  job: OutputJob = {},
): Promise<TransferReport> {
  return discover(stores, { home: '', openStore }, realWorld, async (discovery) => {
    const { sizeBytes, archive } = await openShare(discovery, { key, digest });
    const tally = new Tally('Fetching', job, sizeBytes);
    const [items, origin] = [readArchive(archive), key.toString('hex')];
    if (destination === null) await writeToOutput(items, job, tally);
    else await writeLocalTree(items, { destination, top: destination, system: System.load(), origin }, tally);
    return tally.finish();
  });
}

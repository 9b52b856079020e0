import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { test } from 'node:test';
import { OpenVolume } from '../../dist/src/library/open-volume.js';
import { createDrive, driveOver, recoverDrive } from '../../dist/src/volume/drive.js';
import { openVolume } from '../../dist/src/volume/open.js';
import { peerNetwork } from '../support/peer-network.js';

test("a follower takes the writer's numbers for the members of a swarm", { timeout: 120_000 }, async (t) => {
  const network = peerNetwork(t);
  const { address, joinAddress } = await network.swarm(2);
  const [first, second, secret] = [network.newFolder(), network.newFolder(), { passphrase: 'a passphrase' }];
  const stores = [{ address }];
  const small = { k: 2, n: 2, unitSizeBytes: 4096, kdfCost: { memoryKiB: 8, passes: 1 } };
  await createDrive({ home: first, ...secret, stores, ...small });
  await recoverDrive({ home: second, secret, stores });
  const open = async (home, access) => {
    const { volume, unlock } = await openVolume({ home, secret, access, background: false });
    const drive = driveOver(volume, unlock);
    network.atEnd(() => drive.close());
    return { drive, pool: volume.parts.context.pool, files: new OpenVolume(volume.parts.files, drive) };
  };
  const [writer, follower] = [await open(first, 'write'), await open(second, 'read')];
  const numbers = ({ pool }) => new Map([...pool.holders.values()].map(({ id, member }) => [id, member]));
  // A member that only the follower has met has the number that the writer gives to the next.
  const [swarm] = follower.pool.stores.values();
  follower.pool.member(swarm, randomBytes(32).toString('hex'));
  await network.peer({ join: joinAddress });
  await writer.drive.status();
  const bytes = randomBytes(200_000);
  await writer.files.writeFile('file', bytes);
  await writer.drive.sync();
  await follower.drive.catchUp();
  assert.deepEqual(numbers(follower), numbers(writer));
  assert.deepEqual(await follower.files.readFile('file'), bytes);
});

/** Two full disks that take turns. One has missed the deletion that would free it, and a new file waits for that room. */
import { UNIT_BYTES } from '../support/virtual-process.js';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

/** Its head can hold the whole key-list. */
const LARGE_UNIT_BYTES = 16 * UNIT_BYTES;

const optionsFor = (unitSizeBytes) => ({
  stores: 2,
  create: () => ({ k: 1, n: 2, unitSizeBytes }),
  open: { background: false },
});

/** Returns the disk that is plugged in now. */
async function deleteAndSwap(volume, unitSizeBytes, fill) {
  const [first, second] = volume.stores;
  await volume.write('kept', 100);
  await volume.write('large', 20 * unitSizeBytes);
  await volume.sync();
  await fill(second);
  second.fault = 'unplugged';
  volume.remove('large');
  await volume.sync('degraded');
  await volume.drive.close();
  [first.fault, second.fault] = ['unplugged', null];
  volume.running = await volume.spawn().open(PASSPHRASE, { background: false });
  await volume.write('new', 100);
  return second;
}

for (const unitSizeBytes of [UNIT_BYTES, LARGE_UNIT_BYTES])
  volumeTest(
    `it gives its room to that file, in units of ${unitSizeBytes}`,
    optionsFor(unitSizeBytes),
    async (volume) => {
      const disk = await deleteAndSwap(volume, unitSizeBytes, (store) => {
        store.capacityBytes = store.usedBytes + 2 * unitSizeBytes;
      });
      await volume.sync('degraded');
      await volume.assertFiles(await volume.recover('heir', [disk]));
    },
  );

volumeTest('without ballast, it does so once a head fits', optionsFor(LARGE_UNIT_BYTES), async (volume) => {
  const { ballast, context } = volume.running.volume.parts;
  const disk = await deleteAndSwap(volume, LARGE_UNIT_BYTES, async (store) => {
    for (const holder of context.pool.holders.values()) await ballast.clear(holder);
    store.capacityBytes = store.usedBytes;
  });
  await volume.sync('waiting');
  disk.capacityBytes += 12 * LARGE_UNIT_BYTES;
  await volume.sync('degraded');
  await volume.assertFiles(await volume.recover('heir', [disk]));
});

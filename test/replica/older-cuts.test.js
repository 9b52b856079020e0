import { volumeTest } from '../support/virtual-volume.js';

const oneOfTwo = { stores: 2, create: () => ({ k: 1 }) };

volumeTest("a store's own last state is not passed over for the start of a new writer's", oneOfTwo, async (volume) => {
  const [away] = volume.stores;
  const writeRows = async (count) => {
    for (let index = 0; index < count; index++) await volume.write(volume.random.bytes(100).toString('hex'), 10);
  };
  await writeRows(60);
  await volume.sync();
  await volume.write('in the tail', 10);
  await volume.sync();
  const reached = new Map(volume.files);
  away.fault = 'unplugged';
  await writeRows(8);
  await volume.sync('degraded');
  await volume.running.stop();
  away.fault = null;
  // It gives the store a head, and stops before it has given it a replica.
  const successor = await volume.recover('successor', volume.stores, { access: 'take-over', background: false });
  await successor.stop();
  volume.files = reached;
  await volume.assertFiles(await volume.recover('last', [away]));
});

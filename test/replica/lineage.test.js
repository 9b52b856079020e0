import assert from 'node:assert/strict';
import { kinshipOf } from '../../dist/src/replica/lineage.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, volumeTest } from '../support/virtual-volume.js';

volumeTest('the runs that an earlier scarfs noted in the home alone still tell a fork', {}, async (volume) => {
  for (let round = 0; round < 6; round++) {
    await volume.write(`file-${round}`, 10);
    await volume.sync();
  }
  const { context, publisher } = volume.running.volume.parts;
  const { settings, state } = context.keyList;
  for (const name of settings.names().filter((one) => one.startsWith('run '))) settings.remove(name, 'quiet');
  state.set('runs', [
    ['recovered', 2],
    [publisher.cut.run, publisher.cut.number],
  ]);
  await volume.reopen();
  const judge = ({ volume: { parts } }) =>
    [
      { run: 'older', number: 1 },
      { run: 'recovered', number: 2 },
      { run: 'recovered', number: 3 },
      { run: 'other', number: 4 },
    ].map((cut) => kinshipOf(parts.context.keyList, parts.publisher.cut, cut));
  const expected = ['unknown', 'ancestor', 'stranger', 'stranger'];
  assert.deepEqual(judge(volume.running), expected);
  await volume.write('after the upgrade', 10);
  volume.running.volume.parts.replica.requestCheckpoint();
  await volume.sync();
  assert.deepEqual(judge(await volume.recover('new')), expected);
});

volumeTest(
  'two sides of a fork that have synced equally often both open',
  { stores: 2, create: () => ({ k: 1 }) },
  async (volume) => {
    await volume.write('shared', 5000);
    await volume.drive.close();
    const backup = copyHome(volume.running.home);
    for (const [side, away] of volume.stores.entries()) {
      restoreHome(volume.running.home, backup);
      away.fault = 'unplugged';
      volume.running = await volume.spawn().open(PASSPHRASE);
      await volume.write(`side ${side}`, 5000);
      await volume.drive.close();
      away.fault = null;
    }
    volume.running = await volume.spawn().open(PASSPHRASE);
    assert.deepEqual(
      (await volume.drive.status()).forks.map(({ store }) => store),
      [volume.stores[1].address],
    );
    for (const [index, store] of volume.stores.entries()) {
      const heir = volume.spawn(`heir ${index}`);
      await heir.recover(PASSPHRASE, [store]);
      const name = `side ${1 - index}`;
      assert.deepEqual(
        await volume.read(name, await heir.open(PASSPHRASE, { access: 'read' })),
        volume.files.get(name),
      );
    }
  },
);

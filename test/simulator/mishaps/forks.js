/** Invariant 10: nothing is destroyed on a guess. */
import assert from 'node:assert/strict';
import { checkSync, discardForks, pruneStrayPins, removeLost } from '../checks.js';
import { atRest, elsewhere, QUIET, recover, removeAll, restarted, writeFile } from './scene.js';

const countWrites = (stores) => stores.reduce((sum, store) => sum + store.writes, 0);

/** 10. A volume that is recovered from copies of some stores writes to none of the originals. */
export const writeToCopies = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, k }) => {
    const copied = run.random.shuffled(members).slice(run.random.below(members.length - k + 1));
    const copies = copied.map((store) => Object.assign(store.clone(), { address: `${store.address}-copy` }));
    const writes = countWrites(stores);
    await elsewhere(run, [...stores, ...copies], 'copy', async (running) => {
      await recover(
        run,
        running,
        [...copies, ...members.filter((store) => !copied.includes(store) && run.random.chance(0.3))],
        'take-over',
      );
      await removeAll(running);
      await running.drive.close();
    });
    assert.equal(countWrites(stores), writes, 'a copy of the volume wrote to the stores of the original');
  });

/** 10. A store with changes that a recovery did not see is left as it is, until the owner gives them up. */
export const meetFork = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, home }) => {
    const { random } = run;
    const older = stores.map((store) => store.clone());
    await restarted(run, stores, home, QUIET, async (running) => {
      for (let count = random.below(3); count >= 0; count--)
        await writeFile(running, `newer-${count}`, random.bytes(9000)).then(() => running.drive.sync());
      await running.drive.close();
    });
    const index = stores.indexOf(random.pick(members));
    await elsewhere(run, older, 'heir', async (running) => {
      await recover(
        run,
        running,
        older.filter((_, one) => members.includes(stores[one])),
        'take-over',
      );
      await (random.chance(0.5) ? removeAll(running) : writeFile(running, 'other', random.bytes(9000)));
      await running.drive.sync();
      older[index].fault = 'unplugged';
      await running.drive.status();
      Object.assign(older[index], { fault: null, objects: new Map(stores[index].objects) });
      const writes = older[index].writes;
      await writeFile(running, 'later', random.bytes(30_000));
      await running.drive.sync();
      await running.drive.scrub({ repair: true, prune: true });
      const { forks, health } = await running.drive.status();
      assert.equal(older[index].writes, writes, 'a store that holds a fork was written to');
      assert.deepEqual([forks.map(({ store }) => store), health === 'safe'], [[older[index].address], false]);
      await discardForks(running, true);
      await running.drive.sync();
      await removeLost(running);
      await pruneStrayPins(running, true);
      await checkSync(running, true);
    });
  });

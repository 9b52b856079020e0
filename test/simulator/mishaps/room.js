/** Invariant 11: deleting always works. */
import assert from 'node:assert/strict';
import { UNIT_BYTES } from '../../support/virtual-process.js';
import { atRest, QUIET, removeAll, restarted, writeFile } from './scene.js';

/** Merges then use the reserve while a write may wait for room. That must not keep the rest from being deleted. */
async function thinOut(running, random, names) {
  await writeFile(running, 'late', random.bytes(40_000)).catch((error) => assert.match(error.code, /ENOSPC|EIO/));
  for (const name of names) if (random.chance(0.7)) running.fileSystem.unlink(1, Buffer.from(name));
  await running.drive.sync();
}

/** 11. Whichever limit has been met, and however often the machine has crashed since, deleting gives the room back. */
export const fillAndDelete = (run, homeFiles) =>
  atRest(run, homeFiles, async ({ stores, members, home }) => {
    const { random, clock } = run;
    const announces = random.chance(0.5);
    for (const store of members)
      Object.assign(store, {
        announces,
        capacityBytes: store.usedBytes + (60 + random.below(random.pick([1, 40, 200]))) * UNIT_BYTES,
      });
    let files = home;
    await restarted(run, stores, files, { background: true, fsync: 'journal' }, async (running) => {
      const [sizeBytes, names] = [random.pick([3000, 30_000]), []];
      for (let [count, refusals] = [0, 0]; count < 150 && refusals < 30; count++) {
        const name = `${count}`.padEnd(random.pick([5, 250]), '-');
        await writeFile(running, name, random.bytes(sizeBytes)).then(
          () => names.push(name),
          (error) => {
            assert.match(error.code, /ENOSPC|EIO/);
            refusals++;
          },
        );
        await clock.sleep(random.pick([0, 20, 200]));
      }
      await running.drive.sync();
      // Another program takes what is left.
      if (random.chance(0.5)) for (const store of members) store.capacityBytes = store.usedBytes;
      if (random.chance(0.5)) await thinOut(running, random, names);
      await removeAll(running);
      await running.volume.parts.durability.persist(0);
      files = running.die(false);
    });
    for (let crashes = random.below(4); crashes > 0; crashes--) {
      await restarted(run, stores, files, QUIET, async (running) => {
        let puts = random.below(12 * members.length);
        running.onStep = (step) => {
          if (step === 'put' && puts-- === 0) files = running.die(false);
        };
        await running.drive.sync().catch((error) => assert.ok(running.dead, error));
        if (!running.dead) files = running.die(false);
      });
    }
    await restarted(run, stores, files, QUIET, async (running) => {
      const { outcome, problem } = await running.drive.sync();
      assert.equal(outcome, 'synced', `deleting everything did not give the room back: ${problem}`);
      await writeFile(running, 'again', random.bytes(9000));
      assert.equal((await running.drive.sync()).outcome, 'synced');
    });
  });

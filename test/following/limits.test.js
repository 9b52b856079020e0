/** What a follower does about other keys, other writers and other histories. */
import assert from 'node:assert/strict';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { noticeFor } from '../../dist/src/replica/identity.js';
import { tokenOf } from '../../dist/src/replica/trail.js';
import { actualListing } from '../simulator/model.js';
import { followerTest, moveAll } from '../support/following.js';
import { PASSPHRASE } from '../support/virtual-volume.js';

async function assertOutdated(volume, second, message) {
  await assert.rejects(volume.read('file-0', second.running), { code: 'ESTALE', message });
  assert.equal(second.running.messages.filter((one) => message.test(one)).length, 1);
  const { health, lost, outdated, badUnits } = await second.drive.scrub({});
  assert.deepEqual({ health, lost, outdated, badUnits }, { health: 'degraded', lost: [], outdated: true, badUnits: 0 });
  assert.deepEqual((await second.drive.status()).lost, []);
}

followerTest('after a new master key it says to mount again, and then follows', {}, async (volume, second) => {
  await volume.drive.rekey({ master: true });
  await second.use(10_000);
  assert.match(second.log, /changed the master key/);
  await volume.assertFiles(second.running);
  await moveAll(volume);
  await assertOutdated(volume, second, /changed the master key\. Unmount and mount again/);
  await second.open();
  await volume.write('new', 10);
  await moveAll(volume);
  await second.assertFollows();
});

followerTest('after a new passphrase it says to recover', {}, async (volume, second) => {
  await volume.drive.changePassphrase('another');
  await moveAll(volume);
  await assertOutdated(volume, second, /passphrase has changed too, use `scarfs recover`/);
  await assert.rejects(second.open(), { kind: 'wrong-passphrase', message: /scarfs recover/ });
});

followerTest('after both secrets have changed it says to recover', {}, async (volume, second) => {
  await volume.drive.changePassphrase('another', formatRecoveryKey(volume.random.bytes(32)));
  await moveAll(volume);
  await assertOutdated(volume, second, /passphrase has changed too, use `scarfs recover`/);
  await assert.rejects(second.open(), { kind: 'wrong-passphrase', message: /scarfs recover/ });
});

followerTest('nothing is called lost when the notice of that change is gone', {}, async (volume, second) => {
  await volume.drive.changePassphrase('another', formatRecoveryKey(volume.random.bytes(32)));
  await moveAll(volume);
  const { keyList, pool } = volume.running.volume.parts.context;
  const notice = noticeFor(keyList.settings.require('identity').replaced[0]);
  await volume.running.volume.parts.scheduler.stop();
  for (const holder of pool.holders.values()) await holder.delete([tokenOf(notice, holder)]);
  await assertOutdated(volume, second, /show nothing under its keys.*scarfs recover/);
  await second.open();
  await assertOutdated(volume, second, /show nothing under its keys.*scarfs recover/);
});

followerTest('it follows a third home that takes over, and so does the first', {}, async (volume, second) => {
  await volume.reopen({ access: 'read' });
  const first = volume.running;
  volume.running = await volume.recover('third', volume.stores, { access: 'take-over' });
  for (const name of ['new', 'newer']) {
    await volume.write(name, 9000);
    await moveAll(volume);
    await second.assertFollows();
    await volume.assertFiles(await first.drive.catchUp().then(() => first));
  }
  assert.equal((await first.drive.scrub({})).health, 'safe');
});

followerTest('it does not adopt a state that lacks what it has seen', {}, async (volume, second) => {
  const older = volume.stores.map(({ objects }) => new Map(objects));
  await volume.write('seen', 10);
  await volume.drive.close();
  await second.use(10_000);
  const seen = actualListing(second.running);
  for (const [index, store] of volume.stores.entries()) store.objects = older[index];
  volume.running = await volume.recover('third', volume.stores, { access: 'take-over' });
  await volume.write('other', 10);
  await moveAll(volume);
  await assertOutdated(volume, second, /lacks changes that this home has\. `scarfs recover`/);
  assert.deepEqual(actualListing(second.running), seen);
  await second.open();
  await second.use(10_000);
  assert.deepEqual(actualListing(second.running), seen);
});

followerTest('a home with changes that were not synced keeps them, and so does their copy', {}, async (volume) => {
  await volume.write('unsynced', 10);
  await volume.running.fileSystem.fsync(1);
  await volume.running.stop();
  const first = await volume.spawn().open(PASSPHRASE, { access: 'read' });
  const own = actualListing(first);
  volume.running = await volume.recover('third', volume.stores, { access: 'take-over' });
  await volume.write('new', 10);
  await volume.sync();
  await first.drive.catchUp();
  assert.deepEqual(actualListing(first), own);
  assert.match(first.messages.join(), /changes of its own that were not synced\. Unmount/);
  await first.drive.close();
  await (await volume.spawn().open(PASSPHRASE, { access: 'read' })).drive.close();
  const aside = readdirSync(first.home).find((name) => name.startsWith('set-aside'));
  const kept = await volume.spawn(join('home', aside)).open(PASSPHRASE, { access: 'read' });
  await kept.drive.catchUp();
  assert.deepEqual(actualListing(kept), own);
});

followerTest('a recovered home that is marked as set aside stays as it is', {}, async (volume, second) => {
  const before = actualListing(second.running);
  writeFileSync(join(second.running.home, 'set-aside'), '');
  await volume.write('new', 10);
  await volume.sync();
  await second.open();
  await second.use(10_000);
  assert.equal((await second.drive.scrub({})).outdated, true);
  assert.deepEqual(actualListing(second.running), before);
});

/** What must hold after a crash. Each check runs on its own copy of the stores. */
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { auditPool } from '../support/pool-audit.js';
import { restoreHome } from '../support/virtual-process.js';
import { checkRange, entriesOf, isFile } from './model.js';

/** On one store: two fences, a marker and a head or two. */
const MAX_STRAY_PINS = 5;

export async function checkContents({ fileSystem }, state) {
  for (const entry of entriesOf(state))
    if (isFile(entry)) await checkRange(fileSystem, entry, 0, entry.content.length + 1);
}

/**
 * The one leak that is allowed. If the machine is lost just as the master key changes, the pins already put under the
 * new key cannot be named from the old one, by design. They must be few, and a prune must remove them.
 */
export async function pruneStrayPins({ stores, drive }, hasLiars) {
  for (const store of stores) Object.assign(store, { fault: null, lists: true });
  const { unknownObjects } = await drive.scrub({ prune: true });
  for (const store of stores) store.lists = false;
  assert.ok(hasLiars || unknownObjects <= MAX_STRAY_PINS * stores.length, `${unknownObjects} objects are leaked`);
}

/** With every store mended, a sync must leave exactly the units that are needed. */
export async function checkSync(running, hasLiars) {
  for (const store of running.stores) store.fault = null;
  // A move in the background would leave old units behind at any moment.
  const { scheduler } = running.volume.parts;
  scheduler.moves = false;
  await scheduler.running.get('mover');
  // Requests that were under way end first.
  await running.clock.sleep(1100);
  for (const _ of running.stores.filter(({ flushFails }) => flushFails)) await running.drive.sync();
  // A store that is still not flushed had nothing to lose.
  for (const store of running.stores) store.flushFails = false;
  if (hasLiars) await running.drive.scrub({ repair: true, prune: true });
  const { outcome, problem } = await running.drive.sync();
  if (running.dead) return;
  assert.equal(outcome, 'synced', problem);
  await auditPool(running);
  scheduler.moves = true;
}

/** A change of passphrase that was cut short may have left either one in force. */
export async function withEitherPassphrase(passphrases, attempt) {
  for (const [index, passphrase] of passphrases.entries()) {
    try {
      await attempt(passphrase);
      return passphrase;
    } catch (error) {
      if (index === passphrases.length - 1 || !['wrong-passphrase', 'offline'].includes(error.kind)) throw error;
    }
  }
}

function mendedCopy(stores) {
  return stores.map((store) => Object.assign(store.clone(), { fault: null }));
}

export async function checkRestart(run, homeFiles) {
  restoreHome(run.home, homeFiles);
  await run.aside(mendedCopy(run.stores), run.home, async (running) => {
    await withEitherPassphrase(run.passphrases, (passphrase) => running.open(passphrase, run.openOptions));
    await checkContents(running, run.history.identify(running, 'restart').state);
    if (run.hasStrayPins) await pruneStrayPins(running, run.faults.hasLiars);
    await checkSync(running, run.faults.hasLiars);
  });
}

export async function checkRecovery(run) {
  const [stores, home] = [mendedCopy(run.stores), `${run.home}-recovered`];
  const lost = run.faults.pickLost(stores);
  run.note(`without ${lost.map(({ address }) => address)}`);
  for (const store of lost) store.fault = 'unplugged';
  const options = { ...run.options, access: 'take-over' };
  await run.aside(stores, home, async (running) => {
    const given = run.random.shuffled(stores.filter((store) => !lost.includes(store)));
    const passphrase = await withEitherPassphrase(run.passphrases, (one) => running.recover(one, given));
    await running.open(passphrase, options);
    await checkContents(running, run.history.identify(running, 'recovery').state);
    for (const store of lost) store.fault = null;
    await running.drive.status();
    if (running.volume.parts.context.role === 'superseded') {
      // A store that came back has a head that the crash kept from the others.
      await running.drive.close();
      await running.open(passphrase, options).catch(async (error) => {
        // That head may be under the new passphrase, and the owner then does as the message says.
        if (passphrase === run.passphrases[0] || !/passphrase has been changed/.test(error.message)) throw error;
        rmSync(home, { recursive: true });
        await running.recover(run.passphrases[0]);
        await running.open(run.passphrases[0], options);
      });
      await checkContents(running, run.history.identify(running, 'recovery').state);
    }
    if (run.keyChangeCutShort) await pruneStrayPins(running, run.faults.hasLiars);
    await checkSync(running, run.faults.hasLiars);
  });
  rmSync(home, { recursive: true });
}

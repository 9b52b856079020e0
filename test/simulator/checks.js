/** What must hold after a crash. Each check runs on its own copy of the stores. */
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { resolvePath } from '../../dist/src/files/paths.js';
import { auditPool } from '../support/pool-audit.js';
import { restoreHome } from '../support/virtual-process.js';
import { mend } from './faults.js';
import { checkRange, entriesOf, isFile } from './model.js';

/** On one store: two fences, a marker and a head or two. */
const MAX_STRAY_PINS = 5;

export async function checkContents({ fileSystem }, state, isExcused = () => false) {
  for (const entry of entriesOf(state)) {
    if (!isFile(entry)) continue;
    await checkRange(fileSystem, entry, 0, entry.content.length + 1).catch((error) => {
      if (error.code !== 'EIO' || !isExcused(entry.path)) throw error;
    });
  }
}

/**
 * The one leak that is allowed. If the machine is lost just as the master key changes, the pins already put under the
 * new key cannot be named from the old one, by design. They must be few, and a prune must remove them.
 */
export async function pruneStrayPins({ stores, drive }, hasLiars) {
  for (const store of stores) mend(store).lists = true;
  const { unknownObjects } = await drive.scrub({ prune: true });
  for (const store of stores) store.lists = false;
  assert.ok(hasLiars || unknownObjects <= MAX_STRAY_PINS * stores.length, `${unknownObjects} objects are leaked`);
}

/** With every store mended, a sync must leave exactly the units that are needed. */
export async function checkSync(running, hasLiars) {
  for (const store of running.stores) mend(store);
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
  const { keyList, coding } = running.volume.parts.context;
  const hasLessMargin = ({ k, n }) => n - k < coding.n - coding.k;
  const isUnfinished = coding.recoding && [...keyList.stripes.codedOtherThan(coding.k, coding.n)].some(hasLessMargin);
  assert.equal(outcome, isUnfinished ? 'degraded' : 'synced', problem);
  if (isUnfinished) assert.match(problem, /^The change to \S+ is not finished\.[^.]+\.$/);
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

/** Deletes the files that the volume names as lost, and the snapshots that have them. */
export async function removeLost({ drive, fileSystem }) {
  const { lost } = await drive.status();
  const snapshots = new Set(lost.flatMap((path) => /^\.snapshots\/([^/]+)/.exec(path)?.[1] ?? []));
  await drive.deleteSnapshots([...snapshots]);
  for (const path of lost.filter((one) => !one.startsWith('.snapshots/'))) {
    const slash = path.lastIndexOf('/');
    fileSystem.unlink(
      resolvePath(fileSystem, path.slice(0, Math.max(0, slash))).ino,
      Buffer.from(path.slice(slash + 1)),
    );
  }
}

/** A head that a crash kept from the other stores is a fork, which only the owner can give up. */
export async function discardForks({ drive }, isExpected) {
  const { forks } = await drive.status();
  assert.ok(isExpected || forks.length === 0, `${forks[0]?.store} is taken for a fork`);
  for (const { store } of forks) await drive.attachStore(store, true);
  return forks.length > 0;
}

export function mendedCopy(stores) {
  return stores.map((store) => mend(store.clone()));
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

/** Only a cut that was made to free room in a full pool may lack bytes, and it must say so. */
async function checkRecovered(run, running) {
  const { lost } = run.mayLackWaitingStripes ? await running.drive.status() : { lost: [] };
  await checkContents(running, run.history.identify(running, 'recovery').state, (path) => lost.includes(path.slice(1)));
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
    await checkRecovered(run, running);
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
      await checkRecovered(run, running);
    }
    const hadForks = await discardForks(running, lost.length > 0);
    if (run.mayLackWaitingStripes) await removeLost(running);
    if (run.keyChangeCutShort || hadForks) await pruneStrayPins(running, run.faults.hasLiars || hadForks);
    await checkSync(running, run.faults.hasLiars);
  });
  rmSync(home, { recursive: true });
}

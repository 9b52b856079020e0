/** What the owner, the stores and time do to a volume. */
import { mend } from './faults.js';

const IN_POOL_AFTER_MS = 30_000;
const MAX_STORES = 8;

async function fsync(run) {
  const { position } = run.history;
  await run.running.fileSystem.fsync(1);
  run.promise(run.options.fsync === 'pool' ? 'recovery' : 'restart', position);
}

async function sync(run) {
  const { position } = run.history;
  const { outcome } = await run.running.drive.sync();
  run.promise(outcome === 'waiting' ? 'restart' : 'recovery', position);
}

async function wait(run) {
  const delayMs = run.random.pick([300, 300, 2000, 2000, 5000, 5000, 12_000, IN_POOL_AFTER_MS, 70_000]);
  const untilMs = run.clock.nowMs + delayMs;
  while (run.clock.nowMs < untilMs && !run.running.dead)
    await run.clock.sleep(Math.min(1000, untilMs - run.clock.nowMs));
  if (delayMs >= IN_POOL_AFTER_MS && run.faults.troubled.size === 0) run.promise('recovery', run.history.position);
}

async function remount(run) {
  await run.finishJobs();
  const { position } = run.history;
  const { outcome } = await run.running.drive.close();
  run.promise(outcome === 'waiting' ? 'restart' : 'recovery', position);
  if (run.running.dead) return;
  await run.running.stop();
  await run.start();
}

function rekey({ running, random }) {
  return running.drive.rekey(random.pick([{ all: true }, { pending: true }, { paths: ['/'] }]));
}

const scrub = ({ running, random }) => running.drive.scrub({ repair: random.chance(0.7) });

async function changePassphrase(run) {
  const passphrase = run.random.bytes(8).toString('hex');
  run.passphrases.unshift(passphrase);
  await run.running.drive.changePassphrase(passphrase);
  if (!run.running.dead) run.passphrases = [passphrase];
}

async function addStore(run) {
  if (run.stores.length < MAX_STORES) await run.running.drive.addStore({ address: run.newStore().address });
}

async function removeStore({ running, random }) {
  const { pool, coding } = running.volume.parts.context;
  const staying = [...pool.stores.values()].filter(({ entry }) => !entry.leaving);
  if (staying.length > coding.n) await running.drive.removeStore(random.pick(staying).id);
}

async function setCoding({ running, random, faults }) {
  const staying = [...running.volume.parts.context.pool.stores.values()].filter(({ entry }) => !entry.leaving);
  const n = Math.max(1, staying.length - random.below(3));
  const k = Math.max(1, n - random.below(4));
  if (faults.hasLiars) return;
  faults.tolerance = Math.min(faults.tolerance, n - k);
  await running.drive.setCoding({ k, n });
}

function upgrade({ running, random }) {
  const choices = { compress: random.chance(0.8), dedup: random.chance(0.8), moveLevel: random.pick([3, 3, 6]) };
  return running.drive.upgrade({ ...choices, rewrites: random.chance(0.5) });
}

function mendOne({ stores, random }) {
  const store = random.pick(stores.filter(({ fault, capacityBytes }) => fault || capacityBytes !== null));
  if (store) mend(store);
}

function strike(run) {
  if (run.hasFaults) run.note(run.faults.strike(run.stores));
  run.mayLackWaitingStripes ||= run.stores.some(
    ({ fault, capacityBytes }) => fault === 'full' || capacityBytes !== null,
  );
}

async function rotate(run) {
  if (!run.rotates) return;
  if (run.random.chance(0.3)) await run.settle();
  run.note(run.faults.rotate(run.stores));
  await sync(run);
}

/** The wall clock jumps, and is put right. */
async function jumpClock({ running, random, clock }) {
  running.clockErrorMs = random.pick([-1, 1]) * random.pick([3_600_000, 3.2e10]);
  await clock.sleep(random.pick([600, 3000]));
  running.clockErrorMs = 0;
}

/** Runs while other operations go on, or is waited for. */
const job = (act) => (run) => (run.random.chance(0.5) ? act(run) : run.inBackground(act(run)));

/** One at a time, as one owner would give them. */
const reshaping = (act) => async (run) => {
  await run.finishJobs();
  run.settled = null;
  await job(act)(run);
};

export const VOLUME_OPERATIONS = Object.entries({
  fsync: [fsync, 60],
  sync: [job(sync), 50],
  wait: [wait, 70],
  remount: [remount, 6],
  rekey: [job(rekey), 25],
  scrub: [job(scrub), 5],
  settle: [(run) => run.settle(), 12],
  release: [(run) => run.releaseAll(), 10],
  strike: [strike, 40],
  mend: [mendOne, 40],
  rotate: [rotate, 90],
  jumpClock: [jumpClock, 8],
  remember: [(run) => run.faults.remember(run.stores), 15],
  changePassphrase: [reshaping(changePassphrase), 4],
  rekeyMaster: [reshaping(({ running }) => running.drive.rekey({ master: true })), 4],
  upgrade: [reshaping(upgrade), 8],
  purge: [reshaping(({ running }) => running.drive.purge()), 4],
  addStore: [reshaping(addStore), 5],
  removeStore: [reshaping(removeStore), 8],
  setCoding: [reshaping(setCoding), 6],
}).map(([name, [act, weight]]) => ({ name, weight, act }));

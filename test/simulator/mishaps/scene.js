import { constants, rmSync } from 'node:fs';
import { resolvePath, walk } from '../../../dist/src/files/paths.js';
import { tokensOf } from '../../../dist/src/stripes/context.js';
import { objectName } from '../../../dist/stores/store.js';
import { copyHome, restoreHome } from '../../support/virtual-process.js';
import { checkSync, mendedCopy, pruneStrayPins, withEitherPassphrase } from '../checks.js';
import { isDirectory } from '../model.js';

const NEW_FILE = { mode: constants.S_IFREG | 0o644, umask: 0, uid: 0, gid: 0 };
export const QUIET = { rekey: 'off', background: false };

/** `work` gets a process over these stores with a home that does not exist yet. */
export async function elsewhere(run, stores, name, work) {
  const home = `${run.home}-${name}`;
  await run.aside(stores, home, work).finally(() => rmSync(home, { recursive: true, force: true }));
}

export async function recover(run, running, given, access = 'read') {
  const passphrase = await withEitherPassphrase(run.passphrases, (one) => running.recover(one, given));
  return running.open(passphrase, { ...QUIET, access });
}

/** A process with the crashed home, which is put back for it. */
export function restarted(run, stores, homeFiles, options, work) {
  restoreHome(run.home, homeFiles);
  return run.aside(stores, run.home, async (running) => {
    await withEitherPassphrase(run.passphrases, (passphrase) =>
      running.open(passphrase, { ...run.openOptions, ...options }),
    );
    await work(running);
  });
}

const inPool = ({ volume }, stores) =>
  stores.filter(({ address }) => [...volume.parts.context.pool.stores.values()].some(({ name }) => name === address));

/** Unplugs all but these. */
export function leaveOnly(stores, given) {
  for (const store of stores) if (!given.includes(store)) store.fault = 'unplugged';
  return given;
}

/** Of a store: its anchors, heads, markers and units of the replica, and its ballast. */
async function recordsOn(running, store) {
  const { stripes } = await running.drive.locate('/');
  const frozen = (await running.drive.locate('/.snapshots')).stripes;
  const ofFiles = new Set(
    [...stripes, ...frozen].flatMap(({ units, decoys }) => [...units, ...decoys].map(({ name }) => name)),
  );
  const { ballast, context } = running.volume.parts;
  const holder = [...context.pool.holders.values()].find(({ site }) => site.name === store.address);
  for (const token of ballast.tokensOn(holder)) ofFiles.add(objectName(token));
  for (const stripe of context.keyList.stripes.placed())
    if (stripe.role !== 2) for (const token of tokensOf(stripe)) ofFiles.add(objectName(token));
  return [...store.objects.keys()].filter((name) => !ofFiles.has(name));
}

/** Brings a copy of the volume to rest with everything on every store, and hands over what `work` needs. */
export async function atRest(run, homeFiles, work) {
  const stores = mendedCopy(run.stores);
  let rest;
  await restarted(run, stores, homeFiles, {}, async (running) => {
    const { state } = run.history.identify(running, 'restart');
    if (run.hasStrayPins) await pruneStrayPins(running, run.faults.hasLiars);
    running.volume.parts.scheduler.moves = false;
    await checkSync(running, run.faults.hasLiars);
    running.volume.parts.scheduler.moves = false;
    const members = inPool(running, stores);
    const { k, n, recoding } = running.volume.parts.context.coding;
    const isReshaping = recoding || (await running.drive.listStores()).some(({ leaving }) => leaving);
    await running.drive.close();
    if (isReshaping) return;
    rest = { stores, members, state, k, n, records: new Map(), home: copyHome(run.home) };
  });
  if (!rest) return;
  await restarted(run, stores, rest.home, { ...QUIET, access: 'read' }, async (running) => {
    for (const store of rest.members) rest.records.set(store, await recordsOn(running, store));
    const replica = [...running.volume.parts.context.keyList.stripes.ofReplica()];
    rest.replicaUnits = new Set(replica.flatMap((stripe) => tokensOf(stripe).map(objectName)));
  });
  await work(rest);
}

export async function writeFile({ fileSystem }, name, bytes) {
  const { ino } = fileSystem.create(1, Buffer.from(name), NEW_FILE);
  fileSystem.open(ino, true);
  try {
    await fileSystem.write(ino, 0, bytes);
  } finally {
    fileSystem.release(ino);
  }
}

export async function removeAll({ drive, fileSystem }) {
  await drive.deleteSnapshots(drive.listSnapshots().map(({ name }) => name));
  for (const { path, attributes } of [...walk(fileSystem, fileSystem.getattr(1), Buffer.alloc(0))].slice(1).reverse()) {
    const slash = path.lastIndexOf('/');
    fileSystem[isDirectory(attributes) ? 'rmdir' : 'unlink'](
      resolvePath(fileSystem, path.subarray(0, Math.max(0, slash))).ino,
      path.subarray(slash + 1),
    );
  }
}

import { fromHex, keyListKey } from '../codec/keys.js';
import { isAllowedUnitSize, LATEST_FORMAT } from '../codec/label.js';
import { DEFAULT_KDF_COST, SALT_BYTES, stretch } from '../codec/passphrase.js';
import { formatRecoveryKey } from '../codec/recovery-key.js';
import { encodeValue } from '../codec/values.js';
import { ScarfsError } from '../errors.js';
import { Home } from '../home/home.js';
import { lockHome, requireNoVolume } from '../home/lock.js';
import { Database } from '../keylist/database.js';
import { KeyList } from '../keylist/keylist.js';
import type { Settings } from '../keylist/settings.js';
import { DEFAULT_UNIT_BYTES, defaultCoding, defaultK, requireCoding } from '../pool/coding.js';
import { newEntryFor, placeOf, Recruit, realPath } from '../pool/enrol.js';
import { encodeCut, writerAt } from '../replica/head.js';
import { newIdentity, recipientOf } from '../replica/identity.js';
import { realWorld, type World } from '../world.js';
import { assemble } from './assemble.js';
import type { CreateOptions } from './options.js';
import { needsFormat2, savingOf } from './saving.js';

export interface Created {
  recoveryKey: string;
  k: number;
  n: number;
  warnings: string[];
}

type Founding = Pick<Settings, 'coding' | 'constants' | 'identity'> & Partial<Pick<Settings, 'saving'>>;

function givenTwice(name: string, other?: string): ScarfsError {
  const also = other === undefined || other === name ? '' : `, also as ${other}`;
  return new ScarfsError('usage', `The store ${name} is given twice${also}. Each store must be a place of its own.`);
}

function chooseCoding(recruits: readonly Recruit[], options: CreateOptions): Settings['coding'] {
  const { unitSizeBytes = DEFAULT_UNIT_BYTES, pack = true } = options;
  if (!isAllowedUnitSize(unitSizeBytes))
    throw new ScarfsError('usage', 'The unit size must be a whole number of KiB from 4 KiB to 4 MiB.');
  const shared = recruits.filter(({ entry, isSwarm }) => entry.domain !== undefined && !isSwarm);
  const alone = recruits.filter((recruit) => !shared.includes(recruit));
  const domains =
    new Set(shared.map(({ entry }) => entry.domain)).size + alone.reduce((sum, { members }) => sum + members, 0);
  const n = options.n ?? Math.max(defaultCoding(domains).n, Math.min(options.k ?? 1, domains));
  const k = options.k ?? defaultK(n);
  requireCoding(
    k,
    n,
    domains,
    recruits.some(({ isSwarm }) => isSwarm),
  );
  return { k, n, unitSizeBytes, pack };
}

function draftKeyList(
  home: Home,
  founding: Founding,
  recruits: readonly Recruit[],
  world: World,
  plant: (keyList: KeyList) => void,
): void {
  home.dropDraft();
  const database = new Database(home.draftPath, keyListKey(fromHex(founding.identity.masterKey)), 'create');
  try {
    const keyList = new KeyList(database);
    const { settings, state } = keyList;
    settings.set('coding', founding.coding);
    settings.set('constants', founding.constants);
    settings.set('identity', founding.identity);
    if (founding.saving) settings.set('saving', founding.saving);
    keyList.load();
    let holders = 0;
    for (const { id, entry, isSwarm } of recruits) {
      keyList.stores.set(id, entry);
      if (!isSwarm) keyList.holders.put({ id: ++holders, storeId: id, member: null });
    }
    const empty = { run: '', number: 0, floor: 0, segments: [], tail: Buffer.alloc(0) };
    state.set('cut', { encoded: encodeCut(empty), identity: founding.identity });
    state.set('runs', [[empty.run, empty.number]]);
    state.set('confirmed', { term: 1, cut: 0, generation: 0, writer: writerAt(home.folder, world) });
    state.set('claimed', true);
    state.set('draws', { next: 0, windows: encodeValue([]).toString('base64') });
    state.set('uncut', 'changes');
    plant(keyList);
    keyList.flush();
    database.commit();
  } finally {
    database.close();
  }
  home.adoptDraft();
}

/** Writes the first head, and then the key file that makes the home a volume. */
async function publishFirst(home: Home, masterKey: string, options: CreateOptions): Promise<void> {
  const volume = assemble(home, [fromHex(masterKey)], { ...options, background: false });
  try {
    await volume.start();
    const { outcome, problem } = await volume.sync();
    if (outcome !== 'synced')
      throw new ScarfsError('offline', `The volume could not be written to every store. ${problem}`);
    volume.parts.keys.save();
  } catch (error) {
    await Promise.allSettled(
      [...volume.parts.context.pool.holders.values()].map((holder) => volume.parts.publisher.clear(holder)),
    );
    await volume.abandon();
    throw error;
  }
  await volume.close();
}

async function found(
  recruits: readonly Recruit[],
  options: CreateOptions,
  world: World,
  plant: (keyList: KeyList) => void,
): Promise<Created> {
  for (const recruit of recruits) await recruit.examine();
  const coding = chooseCoding(recruits, options);
  const { kdfCost: cost = DEFAULT_KDF_COST, format = LATEST_FORMAT } = options;
  if (format !== 1 && format !== LATEST_FORMAT)
    throw new ScarfsError('usage', `There is no format ${format}. Give 1 or ${LATEST_FORMAT}.`);
  if (format === 1 && (options.compress || options.dedup || options.moveLevel)) throw needsFormat2();
  const saving = format === 1 ? undefined : savingOf(options, undefined, world);
  const [salt, ownerKey, recoveryKey] = [world.randomBytes(SALT_BYTES), world.randomBytes(32), world.randomBytes(32)];
  const passphrase = recipientOf(await stretch(options.passphrase, salt, cost));
  const identity = await newIdentity(world, {
    edition: 1,
    threshold: coding.k,
    passphrase,
    recovery: recipientOf(recoveryKey),
  });
  const constants = {
    salt: salt.toString('hex'),
    memoryKiB: cost.memoryKiB,
    passes: cost.passes,
    ownerKey: ownerKey.toString('hex'),
  };
  const home = new Home(options.home);
  const unlock = lockHome(home);
  try {
    requireNoVolume(home.folder);
    const warnings: string[] = [];
    for (const recruit of recruits)
      warnings.push(...(await recruit.enrol({ format, salt, cost, unitSizeBytes: coding.unitSizeBytes }, ownerKey)));
    for (const recruit of recruits) if (!(await recruit.keptItsLabel())) throw givenTwice(recruit.name);
    draftKeyList(home, { coding, constants, identity, saving }, recruits, world, plant);
    await publishFirst(home, identity.masterKey, options);
    return { recoveryKey: formatRecoveryKey(recoveryKey), k: coding.k, n: coding.n, warnings };
  } catch (error) {
    for (const recruit of recruits.toReversed()) await recruit.withdraw();
    throw error;
  } finally {
    unlock();
    home.removeUnused();
  }
}

/** Leaves the volume closed or, if it fails, everything as it was. `plant` adds the root directory. */
export async function createVolume(options: CreateOptions, plant: (keyList: KeyList) => void): Promise<Created> {
  const world = options.world ?? realWorld;
  requireNoVolume(options.home);
  const entries = options.stores.map(newEntryFor);
  if (entries.length === 0) throw new ScarfsError('usage', 'A volume needs at least one store.');
  const recruits: Recruit[] = [];
  try {
    for (const entry of entries) {
      const recruit = await Recruit.of(entry, options, world);
      const twin = recruits.find((other) => placeOf(other.entry.address) === placeOf(entry.address));
      recruits.push(recruit);
      if (twin) throw givenTwice(twin.name, recruit.name);
      if (placeOf(entry.address) === realPath(options.home))
        throw new ScarfsError('usage', 'The home cannot be a store. Give a folder of its own.');
    }
    return await found(recruits, options, world, plant);
  } finally {
    await Promise.all(recruits.map((recruit) => recruit.close()));
  }
}

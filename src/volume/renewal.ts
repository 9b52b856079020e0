/** A new master key, which also comes with every new passphrase and every new k. */
import { stretch } from '../codec/passphrase.js';
import { isKind, ScarfsError } from '../errors.js';
import { headTrail } from './replica/head.js';
import { anchorTrail, fromHex, newIdentity, recipientOf } from './replica/identity.js';
import type { Volume } from './volume.js';

const MAX_RETIRED_TRAILS = 16;

/** A store that missed the change would keep a share of the old key and have none of the new. */
export async function requireWholePool(volume: Volume, what: string): Promise<void> {
  await volume.refresh();
  const trouble = volume.context.pool.describeTrouble();
  if (trouble)
    throw new ScarfsError('offline', `${what} needs every store (${trouble}). Bring them back or remove them first.`);
}

/** The caller holds `volume.reshaping`. */
export async function renewIdentity(volume: Volume, newPassphrase?: string): Promise<void> {
  const { keyList, world, coding } = volume.context;
  const { settings } = keyList;
  await requireWholePool(volume, newPassphrase === undefined ? 'Changing the master key' : 'Changing the passphrase');
  await volume.commitAndCollect();
  const old = settings.require('identity');
  const before = volume.keys.content();
  const passphrase =
    newPassphrase === undefined ? old.passphrase : recipientOf(await stretch(newPassphrase, before.salt, before.cost));
  const identity = await newIdentity(world, {
    edition: old.edition + 1,
    threshold: coding.k,
    passphrase,
    recovery: old.recovery,
  });

  volume.keys.requireRoom();
  // Until the key-list has its new key, the key file must open it either way.
  const masterKeys = [fromHex(identity.masterKey), ...before.masterKeys];
  volume.keys.save({ ...before, masterKeys, recipients: [...before.recipients, passphrase] });
  const trails = [
    headTrail(fromHex(old.masterKey)),
    ...(passphrase.trailKey === old.passphrase.trailKey ? [] : [anchorTrail(old.passphrase)]),
  ];
  const retired = [
    ...(settings.get('retiredTrails') ?? []),
    ...trails.map(({ key, levels }) => ({ key: key.toString('hex'), levels })),
  ];
  settings.set('retiredTrails', retired.filter(({ key }) => key !== passphrase.trailKey).slice(-MAX_RETIRED_TRAILS));
  settings.set('identity', identity);
  volume.replica.requestCheckpoint();
  try {
    volume.keys.relock();
  } catch (error) {
    if (!isKind(error, 'full')) throw error;
    const keep = newPassphrase === undefined ? '' : ' Keep both passphrases until then.';
    throw new ScarfsError('full', `${error.message} The change has begun, and ends at the next mount.${keep}`);
  }

  const failure = await volume.commitAndCollect().then(
    () => '',
    (error: Error) => ` ${error.message}`,
  );
  if (settings.require('retiredTrails').length > 0) {
    throw new ScarfsError(
      'offline',
      `The home has the new key, but some stores still have the old one. Run \`scarfs sync\` when they all answer.${failure}`,
    );
  }
}

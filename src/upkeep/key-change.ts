import { fromHex } from '../codec/keys.js';
import { stretch } from '../codec/passphrase.js';
import { isKind, ScarfsError } from '../errors.js';
import type { HomeKeys } from '../home/home-keys.js';
import { headTrail } from '../replica/head.js';
import { anchorTrail, newIdentity, recipientOf } from '../replica/identity.js';
import type { Replica } from '../replica/replica.js';
import type { Context } from '../stripes/context.js';

const MAX_RETIRED_TRAILS = 16;

export interface KeyChangeParts {
  readonly keys: HomeKeys;
  readonly replica: Pick<Replica, 'commitAndCollect' | 'requestCheckpoint'>;
  /** Asks every store how it is. */
  refresh(): Promise<void>;
}

/** A new master key, which also comes with every new passphrase and every new k. */
export class KeyChange {
  constructor(
    private readonly context: Context,
    private readonly parts: KeyChangeParts,
  ) {}

  /** A store that missed the change would keep a share of the old key and have none of the new. */
  async requireWholePool(what: string): Promise<void> {
    await this.parts.refresh();
    const trouble = this.context.pool.describeTrouble();
    if (trouble)
      throw new ScarfsError('offline', `${what} needs every store (${trouble}). Bring them back or remove them first.`);
  }

  /** Must not run while the pool or the coding changes. */
  async renew(newPassphrase?: string): Promise<void> {
    const { keyList, world, coding } = this.context;
    const { settings } = keyList;
    await this.requireWholePool(newPassphrase === undefined ? 'Changing the master key' : 'Changing the passphrase');
    await this.parts.replica.commitAndCollect();
    const old = settings.require('identity');
    const before = this.parts.keys.content();
    const passphrase =
      newPassphrase === undefined
        ? old.passphrase
        : recipientOf(await stretch(newPassphrase, before.salt, before.cost));
    const identity = await newIdentity(world, {
      edition: old.edition + 1,
      threshold: coding.k,
      passphrase,
      recovery: old.recovery,
    });

    this.parts.keys.requireRoom();
    // Until the key-list has its new key, the key file must open it either way.
    const masterKeys = [fromHex(identity.masterKey), ...before.masterKeys];
    this.parts.keys.save({ ...before, masterKeys, recipients: [...before.recipients, passphrase] });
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
    this.parts.replica.requestCheckpoint();
    try {
      this.parts.keys.relock();
    } catch (error) {
      if (!isKind(error, 'full')) throw error;
      const keep = newPassphrase === undefined ? '' : ' Keep both passphrases until then.';
      throw new ScarfsError('full', `${error.message} The change has begun, and ends at the next mount.${keep}`);
    }

    const failure = await this.parts.replica.commitAndCollect().then(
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
}

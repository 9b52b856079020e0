import { fromHex, successionKey } from '../codec/keys.js';
import { stretch } from '../codec/passphrase.js';
import { parseRecoveryKey } from '../codec/recovery-key.js';
import { ScarfsError, unlessRefused } from '../errors.js';
import type { HomeKeys } from '../home/home-keys.js';
import { OF_OLD_KEY } from '../keylist/queues.js';
import type { Identity } from '../keylist/settings.js';
import type { Holder } from '../pool/holder.js';
import { fence, headTrail } from '../replica/head.js';
import { anchorTrail, newIdentity, recipientOf } from '../replica/identity.js';
import type { Replica } from '../replica/replica.js';
import type { Pin } from '../replica/trail.js';
import { tokenOf } from '../replica/trail.js';
import type { Context } from '../stripes/context.js';
import type { Durability } from '../stripes/writing/durability.js';
import { requireNoOlderState } from './older-places.js';
import type { Verifier } from './verifier.js';

const MAX_RETIRED_TRAILS = 16;
const MAX_FORERUNNERS = 32;
const MAX_OLD_FENCES = 8;

/** What is left out stays as it is. */
export interface NewSecrets {
  readonly passphrase?: string;
  /** As `formatRecoveryKey` writes it. */
  readonly recoveryKey?: string;
}

export interface KeyChangeParts {
  readonly durability: Pick<Durability, 'commit'>;
  readonly keys: HomeKeys;
  readonly replica: Pick<Replica, 'commitAndCollect' | 'requestCheckpoint' | 'retryRefusals'>;
  readonly verifier: Pick<Verifier, 'verifySuspects'>;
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
    await this.parts.replica.retryRefusals();
    const { pool } = this.context;
    const trouble = pool.describeTrouble();
    if (!trouble) return;
    const advice = pool.troubled().every(({ isFull }) => isFull)
      ? 'Make room on them, or delete files.'
      : 'Bring them back or remove them first.';
    throw new ScarfsError('offline', `${what} needs every store (${trouble}). ${advice}`);
  }

  /** The pins of an older state go with those of the key that is replaced. */
  async requireChangeable(what: string): Promise<void> {
    await this.requireWholePool(what);
    await requireNoOlderState(this.context, this.parts.verifier, what);
  }

  /** Must not run while the pool or the coding changes. */
  async renew(secrets: NewSecrets = {}): Promise<void> {
    const { keyList, world, coding } = this.context;
    const { settings } = keyList;
    const what = secrets.passphrase ? 'passphrase' : secrets.recoveryKey ? 'recovery key' : 'master key';
    await this.requireChangeable(`Changing the ${what}`);
    await this.parts.replica.commitAndCollect();
    const old = settings.require('identity');
    const { salt, cost } = this.parts.keys.content();
    const recovery =
      secrets.recoveryKey === undefined ? old.recovery : recipientOf(parseRecoveryKey(secrets.recoveryKey));
    const replaced = [...(old.replaced ?? []), old.recovery.trailKey].filter((key) => key !== recovery.trailKey);
    const forerunners = [...(old.forerunners ?? []), successionKey(fromHex(old.masterKey)).toString('hex')];
    const identity = await newIdentity(world, {
      edition: old.edition + 1,
      threshold: coding.k,
      passphrase:
        secrets.passphrase === undefined ? old.passphrase : recipientOf(await stretch(secrets.passphrase, salt, cost)),
      recovery,
      forerunners: forerunners.slice(-MAX_FORERUNNERS),
      oldFences: this.fencesAfter(old),
      ...(replaced.length > 0 && { replaced }),
    });
    const trails = [headTrail(fromHex(old.masterKey)), anchorTrail(old.passphrase), anchorTrail(old.recovery)];
    const retiredTrails = [
      ...(settings.get('retiredTrails') ?? []),
      ...trails.map(({ key, levels }) => ({ key: key.toString('hex'), levels })),
    ]
      .filter(({ key }) => key !== identity.passphrase.trailKey && key !== identity.recovery.trailKey)
      .slice(-MAX_RETIRED_TRAILS);
    this.parts.keys.lockWith({ identity, retiredTrails });
    this.adoptPending();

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

  /** Call at opening too, since a crash may have come after the key-list's file got its new key. */
  adoptPending(): void {
    const { settings } = this.context.keyList;
    const next = this.parts.keys.takePending();
    if (!next) return;
    this.oweAnchorsOfAbsentees(settings.require('identity'));
    settings.set('retiredTrails', next.retiredTrails);
    settings.set('identity', next.identity);
    this.parts.replica.requestCheckpoint();
    unlessRefused(() => {
      this.parts.durability.commit();
      this.parts.keys.save();
    });
  }

  /** Only the tokens are kept, since the old trail's key would open the old heads. */
  private fencesAfter(old: Identity): Identity['oldFences'] {
    const { pool, keyList } = this.context;
    const next = fence(headTrail(fromHex(old.masterKey)), keyList.state.require('confirmed').term + 1);
    const tokensOn = (holder: Holder): string[] =>
      [...(old.oldFences?.[holder.id] ?? []), tokenOf(next, holder).toString('hex')].slice(-MAX_OLD_FENCES);
    return Object.fromEntries(pool.keepers().map((holder) => [holder.id, tokensOn(holder)]));
  }

  /** Members of a swarm that are no keepers now are not searched for old pins, and may have been keepers once. */
  private oweAnchorsOfAbsentees(old: Identity): void {
    const { pool, keyList } = this.context;
    const keepers = new Set(pool.keepers());
    const pins = [old.passphrase, old.recovery].map(
      (one): Pin => ({ trail: anchorTrail(one), level: 0, number: old.edition }),
    );
    for (const holder of [...pool.holders.values()].filter((one) => !keepers.has(one))) {
      for (const pin of [...pins, { ...(pins[0] as Pin), twin: 'numbered' as const }])
        keyList.garbage.add({
          holder: holder.id,
          token: tokenOf(pin, holder),
          cut: keyList.counters.cut,
          dueMs: OF_OLD_KEY,
        });
    }
  }
}

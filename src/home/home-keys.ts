import { NONCE_BYTES, seal, unseal } from '../codec/box.js';
import { fromHex, homeFileKey, keyListKey } from '../codec/keys.js';
import { unlessRefused } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import type { Settings } from '../keylist/settings.js';
import type { World } from '../world.js';
import type { Home } from './home.js';
import type { HomeRoom } from './home-room.js';
import { encodeKeyFile, type KeyFileContent, keyFileContentOf, type Unlocked } from './key-file.js';

/** What a change of master key changes in the key-list. */
export type KeySettings = Pick<Settings, 'identity' | 'retiredTrails'>;

/** Keeps the key file able to open the key-list, also while that changes its key. */
export class HomeKeys {
  constructor(
    private readonly home: Home,
    private readonly keyList: KeyList,
    private readonly room: HomeRoom,
    private readonly world: World,
    /** Brings the key-list's file up to date. */
    private readonly commit: () => void,
    /** The master key that the key-list's file is under. */
    private lockedWith: Buffer,
  ) {}

  content(): KeyFileContent {
    const content = keyFileContentOf(this.keyList);
    if (content.masterKeys[0]?.equals(this.lockedWith)) return content;
    return { ...content, masterKeys: [...content.masterKeys, this.lockedWith] };
  }

  save(content = this.content()): void {
    this.home.writeKeyFile(encodeKeyFile(content, this.world));
  }

  /** At opening. A key file that is out of date still opens the key-list, so a full home is no reason to stop. */
  freshen(found: Unlocked): void {
    const { masterKeys, stores } = this.content();
    if (found.isInterim || JSON.stringify([masterKeys, stores]) !== JSON.stringify([found.masterKeys, found.stores]))
      unlessRefused(() => this.save());
  }

  /** Writing the key-list anew keeps a copy of every page until it is done. */
  requireRoom(): void {
    this.commit();
    this.room.measure();
    if (this.room.spareBytes < 1.1 * this.keyList.database.fileBytes()) throw this.home.full();
  }

  /**
   * Puts the key-list's file under a new master key, which no secret that is being replaced ever leads to. Until the
   * file has it, the new settings are in it only sealed. Afterwards they are `pending`.
   */
  lockWith(next: KeySettings): void {
    const [before, masterKey] = [this.content(), fromHex(next.identity.masterKey)];
    const box = seal(homeFileKey(masterKey), this.world.randomBytes(NONCE_BYTES), Buffer.from(JSON.stringify(next)));
    this.keyList.state.set('nextIdentity', box.toString('base64'));
    this.requireRoom();
    const recipients = [next.identity.passphrase, next.identity.recovery];
    const leaving = before.recipients.filter((old) => !recipients.some(({ publicKey }) => publicKey === old.publicKey));
    this.save({ ...before, recipients, leaving, masterKeys: [...before.masterKeys, masterKey] });
    this.keyList.database.rekey(keyListKey(masterKey));
    this.lockedWith = masterKey;
  }

  /** Takes out the settings that belong to the key that the file has got. Null if it has got none. */
  takePending(): KeySettings | null {
    const box = this.keyList.state.get('nextIdentity');
    if (box === undefined) return null;
    this.keyList.state.remove('nextIdentity');
    return JSON.parse(unseal(homeFileKey(this.lockedWith), Buffer.from(box, 'base64'))?.toString() ?? 'null');
  }

  /** For a home in which an earlier scarfs changed the master key, and had no room to put the key-list under it. */
  relock(): void {
    const [masterKey, old] = this.content().masterKeys;
    if (!masterKey || !old) return;
    this.requireRoom();
    this.keyList.database.rekey(keyListKey(masterKey));
    this.lockedWith = masterKey;
    this.save();
  }
}

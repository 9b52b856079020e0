import { keyListKey } from '../codec/keys.js';
import { isKind } from '../errors.js';
import type { Context } from './context.js';
import type { Durability } from './durability.js';
import type { Home } from './home.js';
import { encodeKeyFile, type KeyFileContent, keyFileContentOf, type Unlocked } from './key-file.js';

/** Keeps the key file able to open the key-list, whose own key follows a new master key only when there is room. */
export class HomeKeys {
  constructor(
    private readonly context: Context,
    private readonly home: Home,
    private readonly durability: Durability,
    /** The master key that the key-list's file is under. */
    private lockedWith: Buffer,
  ) {}

  content(): KeyFileContent {
    const content = keyFileContentOf(this.context.keyList);
    if (content.masterKeys[0]?.equals(this.lockedWith)) return content;
    return { ...content, masterKeys: [...content.masterKeys, this.lockedWith] };
  }

  save(content = this.content()): void {
    this.home.writeKeyFile(encodeKeyFile(content, this.context.world));
  }

  /** At opening. A key file that is out of date still opens the key-list, so a full home is no reason to stop. */
  freshen(found: Unlocked): void {
    const { masterKeys, stores } = this.content();
    try {
      if (JSON.stringify([masterKeys, stores]) !== JSON.stringify([found.masterKeys, found.stores])) this.save();
    } catch (error) {
      if (!isKind(error, 'full')) throw error;
    }
  }

  /** Encrypting the key-list anew keeps a copy of every page until it is done. */
  requireRoom(): void {
    this.durability.commit();
    this.durability.measureHome();
    if (this.durability.homeRoomBytes < 1.1 * this.context.keyList.database.fileBytes()) throw this.home.full();
  }

  /** Puts the key-list under the current master key, and only then forgets the old one. */
  relock(): void {
    const [masterKey, old] = this.content().masterKeys;
    if (!masterKey || !old) return;
    this.requireRoom();
    this.context.keyList.database.rekey(keyListKey(masterKey));
    this.lockedWith = masterKey;
    this.save();
  }
}

import { keyListKey } from '../codec/keys.js';
import { unlessRefused } from '../errors.js';
import type { KeyList } from '../keylist/keylist.js';
import type { World } from '../world.js';
import type { Home } from './home.js';
import type { HomeRoom } from './home-room.js';
import { encodeKeyFile, type KeyFileContent, keyFileContentOf, type Unlocked } from './key-file.js';

/** Keeps the key file able to open the key-list, whose own key follows a new master key only when there is room. */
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
    if (JSON.stringify([masterKeys, stores]) !== JSON.stringify([found.masterKeys, found.stores]))
      unlessRefused(() => this.save());
  }

  /** Encrypting the key-list anew keeps a copy of every page until it is done. */
  requireRoom(): void {
    this.commit();
    this.room.measure();
    if (this.room.spareBytes < 1.1 * this.keyList.database.fileBytes()) throw this.home.full();
  }

  /** Puts the key-list under the current master key, and only then forgets the old one. */
  relock(): void {
    const [masterKey, old] = this.content().masterKeys;
    if (!masterKey || !old) return;
    this.requireRoom();
    this.keyList.database.rekey(keyListKey(masterKey));
    this.lockedWith = masterKey;
    this.save();
  }
}

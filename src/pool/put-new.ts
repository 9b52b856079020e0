import type { Store, Token } from '../../stores/store.js';

/**
 * False if somebody else's object has this name. A request that was repeated may meet what its first try left, and
 * puts that again, since no flush may cover it.
 */
export async function putUnlessTaken(store: Store, token: Token, unit: Buffer): Promise<boolean> {
  if (store.putNew) {
    if (await store.putNew(token, unit)) return true;
    const found = Buffer.allocUnsafeSlow(unit.length);
    if ((await store.get(token, found)) === 'found' && !found.equals(unit)) return false;
  }
  await store.put(token, unit);
  return true;
}

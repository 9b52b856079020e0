import { createHash } from 'node:crypto';
import { Chunker } from '../../dist/src/chunks/chunker.js';
import { publicKeyOf, sealFor } from '../../dist/src/codec/box.js';
import * as keys from '../../dist/src/codec/keys.js';
import { encodeLabel } from '../../dist/src/codec/label.js';
import { stretch } from '../../dist/src/codec/passphrase.js';
import { formatRecoveryKey } from '../../dist/src/codec/recovery-key.js';
import { codec } from '../../dist/src/codec/select.js';
import { encodeValue } from '../../dist/src/codec/values.js';
import { objectName } from '../../dist/stores/store.js';

const fill = (length, byte) => Buffer.alloc(length, byte);
const sha256 = (bytes) => createHash('sha256').update(bytes).digest();

/** What the product computes from the inputs that docs/format.md gives. */
export async function computeVectors() {
  const [storeId, salt, locationKey, iv] = [fill(16, 1), fill(16, 2), fill(32, 3), fill(32, 4)];
  const cost = { memoryKiB: 8, passes: 1 };
  const geometry = { k: 2, n: 3, unitSizeBytes: 4096 };
  const secretKey = await stretch('cafe\u0301', salt, cost);
  const publicKey = publicKeyOf(keys.unwrapKey(secretKey));
  const chainSeed = keys.maskWithLocationKey(locationKey, iv);
  const tokens = keys.tokenChain(chainSeed, 3);
  const units = tokens.map(() => Buffer.alloc(geometry.unitSizeBytes));
  const unitKeys = tokens.map((_, index) => keys.unitKey(locationKey, iv, geometry, index));
  await codec.encode(geometry, Buffer.from(Array.from({ length: 5000 }, (_, index) => index % 251)), unitKeys, units);
  const piece = Buffer.from('scarfs');
  codec.mask(locationKey, 13, piece, piece);
  const settings = { coding: geometry, saving: { dedup: true, secret: locationKey.toString('hex') } };
  const chunker = new Chunker({ settings: { get: (name) => settings[name], require: (name) => settings[name] } });
  const stream = Buffer.alloc(8192);
  codec.mask(iv, 0, stream, stream);
  const first = chunker.cut(stream);
  const vectors = {
    value: encodeValue([1, -300, null, 'é', Buffer.of(255), []]),
    label: encodeLabel({ storeId, salt, cost, unitSizeBytes: geometry.unitSizeBytes }),
    'secret key': secretKey,
    'public key': publicKey,
    boxFor: sealFor(publicKey, fill(32, 5), Buffer.from('scarfs')),
    'anchor 1 token': keys.pinSecrets(keys.anchorTrailKey(secretKey), 0, 1, storeId).token,
    'recovery key': formatRecoveryKey(locationKey),
    'drawn seed': keys.drawnSeed(locationKey, 7),
    'chain seed': chainSeed,
    'token 2': tokens[2],
    'name 2': objectName(tokens[2]),
    'unit key 2': unitKeys[2],
    ...Object.fromEntries(units.map((unit, index) => [`unit ${index} SHA-256`, sha256(unit)])),
    'masked piece': piece,
    'label 2': encodeLabel({ format: 2, storeId, salt, cost, unitSizeBytes: geometry.unitSizeBytes }),
    'chunk lengths': `${first},${chunker.cut(stream.subarray(first))}`,
    'chunk 0 name': chunker.name(stream.subarray(0, first)),
  };
  return Object.fromEntries(Object.entries(vectors).map(([name, value]) => [name, value.toString('hex')]));
}

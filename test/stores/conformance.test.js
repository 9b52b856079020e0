import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DirectoryStore } from '../../dist/stores/directory/directory-store.js';
import { plainDisk } from '../../dist/stores/directory/plain-disk.js';
import { openStore } from '../../dist/stores/open.js';
import { MemoryStore } from '../support/memory-store.js';
import { storeConformance } from '../support/store-conformance.js';

function newPath(t) {
  const parent = mkdtempSync(join(tmpdir(), 'scarfs-store-'));
  t.after(() => rmSync(parent, { recursive: true }));
  return join(parent, 'a störe', 'inside');
}

const CAREFUL = { refusesTakenNames: true };

storeConformance('the memory store', () => new MemoryStore());
storeConformance('a directory', (t) => openStore({ address: newPath(t) }), CAREFUL);
storeConformance('a directory without the addon', (t) => new DirectoryStore(newPath(t), plainDisk), CAREFUL);
storeConformance('a limited directory', (t) => openStore({ address: newPath(t), bandwidthBytesPerS: 2e6 }), CAREFUL);

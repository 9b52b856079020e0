import assert from 'node:assert/strict';
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { expectStatus, run } from './support/run-cli.js';

const inCheckout = (path) => join(import.meta.dirname, '..', path);

function treeOf(t, files) {
  const root = mkdtempSync(join(tmpdir(), 'scarfs-layers-'));
  t.after(() => rmSync(root, { recursive: true }));
  for (const [path, text] of Object.entries({
    'mount/a.ts': '',
    'stores/a.ts': '',
    '.gitignore': 'dist\n',
    ...files,
  })) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  return root;
}

test('imports that run up or across, a stray file and a crowded folder are refused', async (t) => {
  const root = treeOf(t, {
    'src/files/a.ts':
      "import type { A } from '../volume/a.js';\nimport { B } from '../keylist/a.js';\nimport '../replica/a.js';",
    'src/home/a.ts': "await import('../pool/a.js');\nimport Sqlite from 'better-sqlite3-multiple-ciphers';",
    'src/stray.ts': '',
    ...Object.fromEntries(Array.from({ length: 19 }, (_, index) => [`src/pool/${index}.ts`, ''])),
  });
  const { stderr } = expectStatus(await run(process.execPath, [inCheckout('scripts/check-layers.js'), root]), 1);
  assert.deepEqual(stderr.trim().split('\n').sort(), [
    'src/files/a.ts may not import src/replica/a.ts',
    'src/files/a.ts may not import src/volume/a.ts',
    'src/home/a.ts may not import better-sqlite3-multiple-ciphers',
    'src/home/a.ts may not import src/pool/a.ts',
    'src/pool has 19 source files; split it',
    'src/stray.ts is in no layer of scripts/check-layers.js',
  ]);
});

test('the linter refuses a circle, also through a type or a late import', async (t) => {
  const root = treeOf(t, {
    'src/a.ts': "import type { B } from './b.js';\nexport type A = B;\n",
    'src/b.ts': "export type B = number;\nawait import('./a.js');\n",
  });
  copyFileSync(inCheckout('biome.json'), join(root, 'biome.json'));
  const { stderr } = expectStatus(await run(inCheckout('node_modules/.bin/biome'), ['lint', '.'], { cwd: root }), 1);
  assert.match(stderr, /noImportCycles/);
});

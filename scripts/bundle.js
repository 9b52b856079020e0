// Joins the command's modules into one file. Node takes longer to find and link three hundred than most commands run.
import { readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import { build } from 'esbuild';

const ENTRY = 'dist/src/cli/entries.js';
const BUNDLE = 'dist/src/cli/bundle.cjs';

/** Modules find addons and other files from where they lie, so each keeps its own address. */
const ownAddresses = {
  name: 'own addresses',
  setup: ({ onLoad }) =>
    onLoad({ filter: /\.js$/ }, ({ path }) => {
      const address = `new URL(${JSON.stringify(relative(resolve(dirname(BUNDLE)), path))}, bundleAddress).href`;
      return { contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', address) };
    }),
};

await build({
  entryPoints: [ENTRY],
  outfile: BUNDLE,
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'cjs',
  target: 'node20',
  // A script that is made from bytecode has no `import()`.
  supported: { 'dynamic-import': false },
  banner: { js: `"use strict";\nconst bundleAddress = require('node:url').pathToFileURL(__filename);` },
  plugins: [ownAddresses],
  logLevel: 'warning',
});

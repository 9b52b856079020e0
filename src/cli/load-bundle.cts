/** Loads the bundle with the bytecode that the build has kept for it. That takes about half as long as compiling it. */
import fs = require('node:fs');
import modules = require('node:module');
import vm = require('node:vm');

type Entries = typeof import('./entries.js');

const BUNDLE = require.resolve('./bundle.cjs');
const BYTECODE = `${BUNDLE}.bytecode`;

function compile(cachedData?: Buffer): vm.Script {
  const source = `(function (module, require, __filename) {${fs.readFileSync(BUNDLE, 'utf8')}\n})`;
  return new vm.Script(source, { filename: BUNDLE, cachedData });
}

/** V8 turns down the bytecode of another Node, but knows a source only by its length. */
function keptBytecode(): Buffer | undefined {
  try {
    return fs.statSync(BYTECODE).mtimeMs >= fs.statSync(BUNDLE).mtimeMs ? fs.readFileSync(BYTECODE) : undefined;
  } catch {
    return undefined;
  }
}

function load(): Entries {
  const bundle = { exports: {} };
  compile(keptBytecode()).runInThisContext()(bundle, modules.createRequire(BUNDLE), BUNDLE);
  return bundle.exports as Entries;
}

/** For the build. */
function keepBytecode(): void {
  const { setFlagsFromString } = require('node:v8') as typeof import('node:v8');
  setFlagsFromString('--no-lazy');
  const script = compile();
  // The bytecode names the flags that it may be used with.
  setFlagsFromString('--lazy');
  fs.writeFileSync(`${BYTECODE}.new`, script.createCachedData(), { flush: true });
  fs.renameSync(`${BYTECODE}.new`, BYTECODE);
}

export = { keepBytecode, load };

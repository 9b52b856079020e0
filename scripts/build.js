// Compiles the addons and, in a checkout, the TypeScript. Skips what is up to date, unless given --force.
// It runs as npm's install script, so it may rely on no development dependency for the addons.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { isInstallingInClone, isPacking, undoGlobalLink, withDependencies } from './packing.js';

const SOURCE_FOLDERS = ['src', 'mount', 'stores'];
const ADDON_STAMP = 'build/.stamp';
const DIST_STAMP = 'dist/.stamp';
const MAX_CAUSE_LINES = 20;

const NO_ADDONS = `scarfs: the native addons were not all built. They need a C compiler, make and Python 3:
  Debian, Ubuntu: sudo apt-get install build-essential python3
  Fedora:         sudo dnf install gcc gcc-c++ make python3
  macOS:          xcode-select --install
Then run "node ${fileURLToPath(import.meta.url)}".
Until then the format is the same, but coding runs in JavaScript, many times slower, and mounting
needs the slower fuse-native driver. Commands that do not mount still work.`;

function filesUnder(folders, pattern) {
  return folders
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
    .filter((path) => pattern.test(path))
    .sort();
}

function fingerprint(paths) {
  const hash = createHash('sha256').update(`${process.platform} ${process.arch} ${process.versions.modules}`);
  for (const path of paths) {
    const { size, mtimeMs } = statSync(path);
    hash.update(`\0${path}\0${size}\0${mtimeMs}`);
  }
  return hash.digest('hex');
}

/** A stamp holds the fingerprint of the inputs and the names of the outputs. */
function isUpToDate(stamp, inputs) {
  if (process.argv.includes('--force') || !existsSync(stamp)) return false;
  const [built, ...outputs] = readFileSync(stamp, 'utf8').split('\n');
  return built === inputs && outputs.every((path) => existsSync(path));
}

function findNodeGyp() {
  const npmCommands = (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, 'npm'));
  const npmScripts = [process.env.npm_execpath, join(dirname(process.execPath), 'npm'), ...npmCommands];
  for (const script of npmScripts.filter((path) => path && existsSync(path))) {
    try {
      return createRequire(realpathSync(script)).resolve('node-gyp/bin/node-gyp.js');
    } catch {
      // A version manager's shim, or another package manager: try the next.
    }
  }
  return process.env.npm_config_node_gyp;
}

/** The prefix that holds this very Node's headers, which spares node-gyp a download. */
function localHeaders() {
  const prefix = dirname(dirname(realpathSync(process.execPath)));
  const header = join(prefix, 'include/node/node_version.h');
  if (!existsSync(header) || !existsSync(join(prefix, 'include/node/common.gypi'))) return undefined;
  const major = /#define NODE_MAJOR_VERSION (\d+)/.exec(readFileSync(header, 'utf8'))?.[1];
  return major === process.versions.node.split('.')[0] ? prefix : undefined;
}

/** Never fails the install: scarfs has a fallback for each addon. */
function buildAddons() {
  const inputs = fingerprint(['binding.gyp', ...filesUnder(SOURCE_FOLDERS, /\.(c|h|gypi)$/)]);
  if (isUpToDate(ADDON_STAMP, inputs)) return;
  console.error('scarfs: compiling the native addons');
  // An addon from older sources must not outlive a failed build.
  rmSync('build', { recursive: true, force: true });
  const nodeGyp = findNodeGyp();
  if (!nodeGyp) {
    console.error(`scarfs: node-gyp, which comes with npm, was not found. Install npm.\n${NO_ADDONS}`);
    return;
  }
  const headers = localHeaders();
  const options = ['--loglevel=error', '--jobs=max', ...(headers ? [`--nodedir=${headers}`] : [])];
  // With -k, one addon that does not compile here leaves the others usable.
  const env = { ...process.env, MAKEFLAGS: '-k', ...(headers && { npm_config_nodedir: headers }) };
  const run = spawnSync(process.execPath, [nodeGyp, 'rebuild', ...options], { env, encoding: 'utf8' });
  if (run.status !== 0) {
    const causes = (run.stderr ?? '').split('\n').filter((line) => /(error|Error): |not found|No such file/.test(line));
    console.error([...causes.slice(0, MAX_CAUSE_LINES), NO_ADDONS].join('\n'));
    return;
  }
  if (run.stderr.includes('warning:')) console.error(run.stderr);
  writeFileSync(ADDON_STAMP, [inputs, ...filesUnder(['build/Release'], /\.node$/)].join('\n'));
}

function findCompiler() {
  try {
    const manifest = createRequire(import.meta.url).resolve('typescript/package.json');
    return join(dirname(manifest), JSON.parse(readFileSync(manifest, 'utf8')).bin.tsc);
  } catch {
    console.error(`scarfs: TypeScript is not installed. Run "npm ci --include=dev" in ${process.cwd()} first.`);
    process.exit(1);
  }
}

function buildTypeScript() {
  const sources = filesUnder(SOURCE_FOLDERS, /\.c?ts$/);
  const inputs = fingerprint(['tsconfig.json', 'package.json', 'scripts/bundle.js', ...sources]);
  if (isUpToDate(DIST_STAMP, inputs)) return;
  console.error('scarfs: compiling TypeScript');
  rmSync(DIST_STAMP, { force: true });
  const run = spawnSync(process.execPath, [findCompiler()], { stdio: ['ignore', 2, 2] });
  // Output whose source is gone would end up in the package.
  for (const output of filesUnder(['dist'], /\.c?[jt]s$/)) {
    if (!existsSync(output.slice('dist/'.length).replace(/(?:\.d)?\.(c?)[jt]s$/, '.$1ts'))) rmSync(output);
  }
  for (const bin of Object.values(JSON.parse(readFileSync('package.json', 'utf8')).bin)) {
    if (existsSync(bin)) chmodSync(bin, 0o755);
  }
  if (run.status !== 0) process.exit(1);
  if (spawnSync(process.execPath, ['scripts/bundle.js'], { stdio: ['ignore', 2, 2] }).status !== 0) process.exit(1);
  writeFileSync(DIST_STAMP, [inputs, ...filesUnder(['dist'], /\.c?js$/)].join('\n'));
}

/** It is for this very Node, so it is made where scarfs is installed. Commands only start more slowly without it. */
function keepBytecode() {
  spawnSync(process.execPath, ['-e', "require('./dist/src/cli/load-bundle.cjs').keepBytecode()"], { stdio: 'ignore' });
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
// The package ships with its TypeScript compiled and without tsconfig.json. Its addons are compiled where it is installed.
if (!existsSync('tsconfig.json')) {
  buildAddons();
  keepBytecode();
} else if (isPacking()) {
  // npm runs this several times in its clone. The last is after its own `npm install` there has ended.
  if (!isInstallingInClone()) {
    undoGlobalLink();
    withDependencies(buildTypeScript);
  }
} else {
  buildAddons();
  buildTypeScript();
  keepBytecode();
}

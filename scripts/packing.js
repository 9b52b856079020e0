// What the build needs when npm packs a clone: for `npm pack`, or on the way to installing a git URL.
import { spawnSync } from 'node:child_process';
import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';

const { env } = process;
const isGlobal = env.npm_config_global === 'true' || env.npm_config_location === 'global';
const manifest = () => JSON.parse(readFileSync('package.json', 'utf8'));

function isNpmsClone() {
  return /\/_cacache\/tmp\/git-clone[^/]*$/.test(process.cwd());
}

/** Whether this is npm's own `npm install` in its clone of scarfs, and not of a package that depends on it. */
export function isInstallingInClone() {
  return isNpmsClone() && Boolean(env._PACOTE_NO_PREPARE_) && env.npm_config_local_prefix === process.cwd();
}

export function isPacking() {
  return isNpmsClone() || ['pack', 'publish'].includes(env.npm_command);
}

/**
 * npm prepares a git URL by running `npm install` in a clone. Under --global that inherits the flag, so it installs no
 * dependency, and puts a link to the clone where the package is to be unpacked. The clone is then deleted.
 *
 * This puts the folder back. package.json bundles one dependency because npm unpacks such a package before its other
 * dependencies, which would else be written through the link meanwhile.
 */
export function undoGlobalLink() {
  if (!isGlobal || !isNpmsClone()) return;
  const place = join(env.npm_config_global_prefix ?? env.npm_config_prefix ?? '/', 'lib/node_modules', manifest().name);
  if (!existsSync(place) || !lstatSync(place).isSymbolicLink() || realpathSync(place) !== process.cwd()) return;
  rmSync(place);
  mkdirSync(place);
}

/** Lends `compile` the dependencies, if the clone has none. Their addons are not built, so they must not stay. */
export function withDependencies(compile) {
  const { bundleDependencies } = manifest();
  const unbundled = () =>
    (existsSync('node_modules') ? readdirSync('node_modules') : []).filter(
      (name) => !bundleDependencies.includes(name),
    );
  if (unbundled().length > 0) return compile();
  console.error('scarfs: fetching what the compiler needs');
  // The flags undo those that the npm which started this has left in the environment.
  const flags = ['--global=false', '--location=project', '--prefix=.', '--dry-run=false', '--include=dev'];
  const [npm, ...first] = env.npm_execpath?.endsWith('npm-cli.js') ? [process.execPath, env.npm_execpath] : ['npm'];
  process.once('exit', () => {
    for (const name of unbundled()) rmSync(join('node_modules', name), { recursive: true });
  });
  const args = [...first, 'ci', ...flags, '--include=optional', '--ignore-scripts', '--no-audit', '--no-fund'];
  if (spawnSync(npm, args, { stdio: ['ignore', 2, 2] }).status === 0) return compile();
  console.error('scarfs: "npm ci" failed, for the reason above. Mend that, and try again.');
  process.exit(1);
}

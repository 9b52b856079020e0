/** A user's volumes by name. A name is an entry of one folder: a home itself, or a symlink to a home elsewhere. */
import { existsSync, mkdirSync, readdirSync, readlinkSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, isAbsolute, join, resolve } from 'node:path';
import { ScarfsError } from '../../errors.js';
import { hasVolume } from '../../home/home.js';

const DEFAULT = 'default';
const VALID_NAME = /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.-]{0,63}$/u;

export interface NamedVolume {
  name: string;
  home: string;
}

/** The folder that holds the default home, and the default stores beside it. */
export function stateFolder(): string {
  const configured = process.env.XDG_STATE_HOME;
  return configured && isAbsolute(configured) ? configured : join(homedir(), '.local', 'state');
}

const namesFolder = (): string => join(stateFolder(), 'scarfs-volumes');

function linkOf(name: string): string | null {
  try {
    return resolve(namesFolder(), readlinkSync(join(namesFolder(), name)));
  } catch {
    return null;
  }
}

function isSameFolder(a: string, b: string): boolean {
  return a === b || (existsSync(a) && existsSync(b) && realpathSync(a) === realpathSync(b));
}

/** Where the home of that name is, or would be made. */
export function homeNamed(name = DEFAULT): string {
  if (name === DEFAULT) return join(stateFolder(), 'scarfs');
  if (VALID_NAME.test(name)) return linkOf(name) ?? join(namesFolder(), name);
  const advice = name.includes('/') ? ' For a path, give --home.' : '';
  throw new ScarfsError(
    'usage',
    `A volume's name is up to 64 letters, digits, dots, hyphens and underscores.${advice}`,
  );
}

/** With those whose home is gone, since it may be on a disk that is only away. */
export function namedVolumes(): NamedVolume[] {
  const names = existsSync(namesFolder()) ? readdirSync(namesFolder()).sort() : [];
  return [DEFAULT, ...names.filter((name) => name !== DEFAULT && VALID_NAME.test(name))]
    .map((name) => ({ name, home: homeNamed(name) }))
    .filter(({ name, home }) => hasVolume(home) || linkOf(name) !== null);
}

export function nameOf(home: string): string | null {
  return namedVolumes().find((one) => isSameFolder(one.home, home))?.name ?? null;
}

const isFree = (name: string): boolean => name !== DEFAULT && linkOf(name) === null && !existsSync(homeNamed(name));

/** Takes the place of any name that the home was given before. */
export function nameVolume(home: string, name: string): void {
  if (isSameFolder(homeNamed(name), home)) return;
  if (name === DEFAULT)
    throw new ScarfsError('failed', `The name ${name} always stands for ${homeNamed(name)}. Choose another.`);
  if (!isFree(name))
    throw new ScarfsError('failed', `The name ${name} is taken by ${homeNamed(name)}. Choose another.`);
  const earlier = namedVolumes().filter((one) => linkOf(one.name) !== null && isSameFolder(one.home, home));
  mkdirSync(namesFolder(), { recursive: true, mode: 0o700 });
  symlinkSync(home, join(namesFolder(), name));
  for (const one of earlier) forgetVolume(one.name);
}

/** Leaves the home as it is. */
export function forgetVolume(name: string): void {
  const home = homeNamed(name);
  if (linkOf(name) !== null) rmSync(join(namesFolder(), name));
  else if (hasVolume(home))
    throw new ScarfsError('failed', `${name} is the name of its home ${home}, and goes only with that.`);
  else throw new ScarfsError('failed', `There is no volume named ${name}. See "scarfs volumes".`);
}

/** Names a home after its folder, unless it has a name. */
export function noteVolume(home: string): void {
  try {
    if (!hasVolume(home) || nameOf(home) !== null) return;
    const stem =
      basename(home)
        .replace(/[^\p{L}\p{M}\p{N}_.-]+/gu, '-')
        .replace(/^[.-]+/, '')
        .slice(0, 40) || 'volume';
    let name = stem;
    for (let number = 2; !isFree(name); number++) name = `${stem}-${number}`;
    nameVolume(home, name);
  } catch {
    // A service may have nowhere to write but its home.
  }
}

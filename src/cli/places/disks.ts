import { existsSync } from 'node:fs';
import { readdir, readFile, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { realWorld, within } from '../../world.js';
import { isInside } from '../input/local-paths.js';

const HUNG_DISK_MS = 2000;

/** From a block device's folder in sysfs to that of its disk. What spans several disks is a disk of its own. */
export async function wholeDisk(device: string): Promise<string> {
  const folder = await realpath(device);
  if (existsSync(join(folder, 'partition'))) return wholeDisk(dirname(folder));
  const lower = await readdir(join(folder, 'slaves')).catch(() => []);
  const [disk, ...others] = new Set(await Promise.all(lower.map((name) => wholeDisk(join(folder, 'slaves', name)))));
  return disk !== undefined && others.length === 0 ? disk : folder;
}

/** Goes by what is mounted, since each Btrfs subvolume and ZFS dataset has a device number of its own. */
async function linuxDisk(path: string): Promise<string> {
  let nearest = { mountPoint: '', device: '', type: '', source: '' };
  for (const line of (await readFile('/proc/self/mountinfo', 'utf8')).split('\n')) {
    const fields = line
      .split(' ')
      .map((field) => field.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(Number(`0o${code}`))));
    const [, , device = '', , mountPoint = ''] = fields;
    const [type = '', source = ''] = fields.slice(fields.indexOf('-', 6) + 1);
    if (mountPoint.length >= nearest.mountPoint.length && isInside(path, mountPoint))
      nearest = { mountPoint, device, type, source };
  }
  const { device, type, source } = nearest;
  if (device === '') throw new Error('no mount holds it');
  if (type === 'zfs') return `zfs ${source.split('/')[0]}`;
  return wholeDisk(`/sys/dev/block/${device}`)
    .catch(async () =>
      source.startsWith('/dev/') ? wholeDisk(`/sys/class/block/${basename(await realpath(source))}`) : device,
    )
    .catch(() => device);
}

async function identify(path: string): Promise<string> {
  const { dev } = await stat(path);
  return linuxDisk(await realpath(path)).catch(() => String(dev));
}

/** Equal for paths on one disk, as far as the system tells. Null if the path is missing or its disk hangs. */
export async function diskOf(path: string): Promise<string | null> {
  const identifying = identify(path).catch(() => null);
  return (await within(realWorld, HUNG_DISK_MS, identifying)) ? identifying : null;
}

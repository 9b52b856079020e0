// Exits 1 unless node_modules holds what the lock file names, with an SQLite that loads in this Node.
import { readFileSync } from 'node:fs';

function readJson(path) {
  return JSON.parse(readFileSync(new URL(`../${path}`, import.meta.url), 'utf8'));
}

try {
  const locked = Object.entries(readJson('package-lock.json').packages);
  const required = locked.filter(([path, entry]) => path !== '' && !entry.optional && !entry.devOptional);
  if (required.some(([path, { version }]) => readJson(`${path}/package.json`).version !== version)) process.exit(1);
  const { default: Database } = await import('better-sqlite3-multiple-ciphers');
  new Database(':memory:').close();
} catch {
  process.exit(1);
}

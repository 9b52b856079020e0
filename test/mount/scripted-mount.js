import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { detach, mountAt } from '../../dist/mount/mount-table.js';
import { run } from '../support/run-cli.js';

const DAEMON = fileURLToPath(new URL('scripted-daemon.js', import.meta.url));

/** Mounts scripted-daemon.js on an awkward path. `ask` gives it a command. */
export async function mountScripted(t, driver, ...flags) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'scarfs-')));
  const mountPoint = join(root, 'caf\u00e9 "$(touch pwned)",\\\n');
  mkdirSync(mountPoint);
  const child = spawn(process.execPath, [DAEMON, driver, mountPoint, ...flags], {
    cwd: root,
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  t.after(async () => {
    child.kill('SIGKILL');
    // This frees whatever a failed test has left waiting in the kernel.
    if (mountAt(mountPoint)) await run('umount', ['-f', '-c', '-i', mountPoint]);
    await exited;
    if (mountAt(mountPoint)) await detach(mountPoint, true);
    rmSync(root, { recursive: true });
  });
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  async function answer() {
    const { value, error } = JSON.parse((await lines.next()).value);
    if (error) throw new Error(error);
    return value;
  }
  await answer();
  function ask(command) {
    child.stdin.write(`${command}\n`);
    return answer();
  }
  return { root, mountPoint, child, exited, ask, path: (name) => join(mountPoint, name) };
}

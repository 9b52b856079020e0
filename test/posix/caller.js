import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:fs';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const SCRIPT = fileURLToPath(new URL('system-calls.py', import.meta.url));

export const DRIVERS = ['kernel', 'fuse-native'];
export const CREATE = constants.O_RDWR | constants.O_CREAT;

/**
 * A process working in `folder`. Any method is a function of system-calls.py, or else of Python's `os`, and rejects
 * with the errno's name as `code`. It keeps the mount busy until `exit`.
 */
export function startCaller(folder) {
  const child = spawn('/usr/bin/python3', ['-I', SCRIPT], { cwd: folder, stdio: ['pipe', 'pipe', 'inherit'] });
  const exited = once(child, 'exit');
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();

  async function call(name, ...args) {
    child.stdin.write(`${JSON.stringify([name, ...args])}\n`);
    const { value, code } = JSON.parse((await lines.next()).value);
    if (code) throw Object.assign(new Error(`${name} ${JSON.stringify(args).slice(0, 200)}: ${code}`), { code });
    return value;
  }

  const own = {
    async exit() {
      child.stdin.end();
      await exited;
    },
    async put(path, content, mode = 0o644) {
      const fd = await call('open', path, constants.O_WRONLY | constants.O_CREAT | constants.O_TRUNC, mode);
      await call('write', fd, content);
      await call('close', fd);
    },
    async get(path) {
      const fd = await call('open', path, constants.O_RDONLY);
      return call('read', fd, 1 << 20).finally(() => call('close', fd));
    },
    permissions: async (path) => (await call('stat', path)).mode & 0o7777,
  };
  return new Proxy(own, { get: (_, name) => own[name] ?? (name === 'then' ? undefined : call.bind(null, name)) });
}

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';

/** `only-for-tests`, in the form that rclone's configuration takes. */
const OBSCURED_PASSWORD = 'dlekHeJSDCdTeEJLQRufu8A3_un8iMaa6AnkOi61';

function launch(type, folder, port) {
  const login = ['--user', 'tester', '--pass', 'only-for-tests'];
  const settings = ['--config', '/dev/null', '--cache-dir', join(folder, '..', 'cache'), '--dir-cache-time', '0'];
  const child = spawn('rclone', ['serve', type, folder, '--addr', `127.0.0.1:${port}`, ...login, ...settings]);
  let log = '';
  return new Promise((resolve, reject) => {
    const fail = () => reject(new Error(`The ${type} server did not start. Is rclone installed?\n${log}`));
    child.on('error', fail).on('close', fail);
    child.stderr.on('data', (text) => {
      log = (log + text).slice(-2000);
      const found = /(?:listening|started) on \S*127\.0\.0\.1:(\d+)\D/.exec(log);
      if (found) resolve({ child, port: Number(found[1]) });
    });
  });
}

/** An `sftp` or a `webdav` server on 127.0.0.1, with its files in a folder under `parent`. Call `kill` when done. */
export async function startFileServer(type, parent) {
  const folder = join(parent, type);
  mkdirSync(folder);
  let { child, port } = await launch(type, folder, 0);

  async function kill() {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  }

  return {
    folder,
    port,
    /** A section of rclone's configuration. Give a relay's port to go through it. */
    remote(name, viaPort = port) {
      const place = type === 'sftp' ? `host = 127.0.0.1\nport = ${viaPort}` : `url = http://127.0.0.1:${viaPort}`;
      return `[${name}]\ntype = ${type}\n${place}\nuser = tester\npass = ${OBSCURED_PASSWORD}\n`;
    },
    kill,
    /** On the same port, with the same files. */
    async restart() {
      await kill();
      ({ child } = await launch(type, folder, port));
    },
  };
}

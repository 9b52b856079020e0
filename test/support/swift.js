import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Client } from 'minio';

const SERVER = fileURLToPath(new URL('swift-server.py', import.meta.url));
const START_TIMEOUT_MS = 90_000;
const credentials = { accessKeyId: 'scarfs:tester', secretAccessKey: 'only-for-this-test-server' };

/** Debian's python3-swift is installed for Debian's own Python. */
function launch(folder, port) {
  const args = [SERVER, folder, String(port), credentials.accessKeyId, credentials.secretAccessKey];
  const child = spawn('/usr/bin/python3', ['-B', ...args]);
  let complaints = '';
  child.stderr.on('data', (text) => {
    complaints = (complaints + text).slice(-2000);
  });
  const timer = setTimeout(() => child.kill('SIGKILL'), START_TIMEOUT_MS);
  return new Promise((resolve, reject) => {
    const fail = () => reject(new Error(`Swift did not start. Is python3-swift installed?\n${complaints}`));
    child.on('error', fail).on('close', fail);
    child.stdout.once('data', (line) => resolve({ child, port: Number(line) }));
  }).finally(() => clearTimeout(timer));
}

/** A real S3 server on 127.0.0.1. Call `stop` when done. Its objects go under `parent`. */
export async function startSwift({ parent = tmpdir() } = {}) {
  const folder = mkdtempSync(join(parent, 'scarfs-swift-'));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  let { child, port } = await launch(folder, 0).catch((error) => {
    remove();
    throw error;
  });
  const { accessKeyId: accessKey, secretAccessKey: secretKey } = credentials;
  const region = 'us-east-1';
  const client = new Client({ endPoint: '127.0.0.1', port, useSSL: false, region, accessKey, secretKey });

  async function kill() {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  }

  return {
    port,
    /** For a StoreSpec. */
    credentials,
    /** For a child process. */
    env: { AWS_ACCESS_KEY_ID: accessKey, AWS_SECRET_ACCESS_KEY: secretKey },
    /** minio's own client, to look behind a store's back. */
    client,
    makeBucket: (name) => client.makeBucket(name, region),
    /** `path` is BUCKET or BUCKET/PREFIX. Give a proxy's port to go through it. */
    address: (path, viaPort = port) => `s3://${path}?endpoint=http://127.0.0.1:${viaPort}`,
    kill,
    /** On the same port, with the same objects. */
    async restart() {
      await kill();
      ({ child } = await launch(folder, port));
    },
    async stop() {
      await kill();
      remove();
    },
  };
}

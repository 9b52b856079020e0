import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const BIN = fileURLToPath(new URL('../../dist/src/cli/bin.cjs', import.meta.url));

/** Starts `scarfs serve` and waits for its first `lineCount` addresses. It is killed with the `peerNetwork`. */
export async function startServe(network, args, { lineCount = 1, input = '' } = {}) {
  const child = spawn(process.execPath, [BIN, 'serve', ...args]);
  const closed = once(child, 'close');
  const stop = async (signal) => {
    child.kill(signal);
    return (await closed)[0];
  };
  network.atEnd(() => stop('SIGKILL'));
  child.stdin.end(input);
  let stderr = '';
  child.stderr.on('data', (text) => {
    stderr += text;
  });
  const lines = [];
  for await (const line of createInterface({ input: child.stdout })) if (lines.push(line) === lineCount) break;
  child.stdout.resume();
  if (lines.length < lineCount) throw new Error(`serve exited with ${(await closed)[0]}: ${stderr}`);
  return { lines, stop, signal: (name) => child.kill(name), stderr: () => stderr };
}

/** Runs a form of `scarfs serve` that exits by itself. */
export function runServe(...args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [BIN, 'serve', ...args], { timeout: 30_000 }, (error, stdout, stderr) =>
      resolve({ status: error ? error.code : 0, stdout, stderr }),
    );
  });
}

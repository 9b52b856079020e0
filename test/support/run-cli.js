import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const BIN = fileURLToPath(new URL('../../dist/src/cli/bin.cjs', import.meta.url));

/** How long a program may run, unless its caller says otherwise. */
export const patience = { timeoutMs: 90_000 };

const INHERITED = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(SCARFS_|AWS_|NOTIFY_SOCKET$|NODE_TEST_CONTEXT$)/.test(name)),
);

/**
 * Starts a program without a terminal. `done` resolves to `{status, signal, stdout, stderr}`, and the
 * program and its children are killed after `timeoutMs`. `output` grows while it runs. An `input`
 * of null leaves standard input open.
 */
export function start(program, args, { env, cwd, input, timeoutMs = patience.timeoutMs } = {}) {
  const child = spawn(program, args, { cwd, env: { ...INHERITED, ...env }, detached: true });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  child.stdin.on('error', () => {});
  if (input !== null) child.stdin.end(input);
  const stop = () => {
    try {
      process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It has ended already.
    }
  };
  const timer = setTimeout(stop, timeoutMs);
  const done = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (status, signal) => resolve({ status, signal, ...output }));
  }).finally(() => clearTimeout(timer));
  return { child, output, done, stop };
}

export function run(program, args, options) {
  return start(program, args, options).done;
}

export function runCli(args, options) {
  return run(process.execPath, [BIN, ...args], options);
}

/** Returns the result, and shows its output if the status is another. */
export function expectStatus(result, status = 0) {
  assert.equal(result.status, status, `exit ${result.status ?? result.signal}\n${result.stdout}${result.stderr}`);
  return result;
}

/** Runs a bash script that must succeed, with `args` as $1 and so on. Returns its output. */
export async function shell(script, ...args) {
  return expectStatus(await run('bash', ['--norc', '-euo', 'pipefail', '-c', script, 'bash', ...args])).stdout;
}

/** One line on standard error that fits the pattern, no result and no stack trace. */
export function expectRefusal(result, status, pattern) {
  expectStatus(result, status);
  assert.match(result.stderr, pattern);
  assert.match(result.stderr, /^scarfs: [^\n]+\n$/);
  assert.equal(result.stdout, '');
}

/** Returns the first truthy value of `check`. */
export async function eventually(what, check, timeoutMs = 60_000) {
  const deadlineMs = performance.now() + timeoutMs;
  for (;;) {
    const value = await check();
    if (value) return value;
    assert.ok(performance.now() < deadlineMs, `gave up waiting until ${what}`);
    await sleep(100);
  }
}

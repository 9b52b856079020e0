import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';

export const MIB = 1024 * 1024;

/** Starts a program. `done` resolves to its standard output, or rejects if it fails or outlasts `limitS`. */
export function launch([program, ...args], { env, limitS = 600 } = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (bytes) => {
      output[name] = (output[name] + bytes).slice(-MIB);
    });
  }
  const done = new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      reject(new Error(`${program} took more than ${limitS} s`));
    }, limitS * 1000);
    child.on('error', reject).on('close', (status, signal) => {
      clearTimeout(timer);
      if (status === 0) resolve(output.stdout);
      else
        reject(
          Object.assign(new Error(`${program} ended with ${status ?? signal}: ${output.stderr.slice(-500)}`), {
            status,
          }),
        );
    });
  });
  return { child, done };
}

export const run = (command, options) => launch(command, options).done;

export const bash = (script, ...args) => ['bash', '-euo', 'pipefail', '-c', script, 'bash', ...args];

export async function seconds(work) {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export async function dropCaches() {
  await run(['sync']);
  writeFileSync('/proc/sys/vm/drop_caches', '3');
}

/** 0 for a process that has just ended. */
export function peakMemoryBytes(pid) {
  return 1024 * Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0);
}

/** Prints a Markdown table. */
export function printTable(title, header, rows) {
  const widths = header.map((_, column) => Math.max(...[header, ...rows].map((row) => String(row[column]).length)));
  const line = (row) =>
    `| ${row.map((cell, column) => String(cell)[column ? 'padStart' : 'padEnd'](widths[column])).join(' | ')} |`;
  const rule = `|${widths.map((width, column) => '-'.repeat(width + 1) + (column ? ':' : '-')).join('|')}|`;
  console.log([`\n${title}\n`, line(header), rule, ...rows.map(line)].join('\n'));
}

export const percent = (fraction) => `${Math.round(100 * fraction)}%`;

import { fork } from 'node:child_process';

/** A loop that never yields cannot be caught by the virtual clock. */
const SEED_LIMIT_MS = 120_000;

/** Every seed builds the same objects anew, so code and memory are worth keeping, and the other cores are busy. */
const WORKER_OPTIONS = {
  execArgv: [
    '--min-semi-space-size=64',
    '--max-semi-space-size=64',
    '--initial-old-space-size=512',
    '--single-threaded-gc',
    '--no-flush-bytecode',
    '--retain-maps-for-n-gc=1000',
  ],
  env: { ...process.env, GLIBC_TUNABLES: 'glibc.malloc.tcache_count=4096:glibc.malloc.trim_threshold=268435456' },
};

function nextMessage(worker) {
  return new Promise((resolve) => {
    const timer = setTimeout(() => worker.kill('SIGKILL'), SEED_LIMIT_MS);
    const end = (message) => {
      clearTimeout(timer);
      worker.off('message', end).off('exit', died);
      resolve(message);
    };
    const died = () => end(null);
    worker.on('message', end).on('exit', died);
  });
}

/**
 * Runs seeds `first` to `first + count - 1` in `jobs` processes, the first `defer` of them last. `onResult` gets each
 * one's counts or `failure`.
 */
export async function runSeeds({ first, count, defer = 0, jobs, mishap }, onResult) {
  let next = first;
  const work = async () => {
    while (next < first + count) {
      const worker = fork(new URL('./worker.js', import.meta.url), WORKER_OPTIONS);
      if (!(await nextMessage(worker))) throw new Error('The simulator does not start. Is the project built?');
      for (let alive = true; alive && next < first + count; ) {
        const seed = first + ((next++ - first + defer) % count);
        worker.send({ seed, mishap });
        const result = await nextMessage(worker);
        alive = result !== null;
        onResult(result ?? { failure: `Seed ${seed} fails: its process died or hung.` });
      }
      worker.kill();
    }
  };
  await Promise.all(Array.from({ length: jobs }, work));
}

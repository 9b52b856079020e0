#!/usr/bin/env node
// CommonJS, because loading an ES module starts the thread pool and so fixes its size. Each hung
// store holds some threads, and the others must go on working.
process.env.UV_THREADPOOL_SIZE ??= '128';

const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
if (major < 20 || (major === 20 && minor < 19)) {
  process.stderr.write(`scarfs: Node 20.19 or later is needed, and this is ${process.versions.node}.\n`);
  process.exitCode = 1;
} else {
  // The build joins entries.ts and all that it imports into that file.
  Promise.resolve()
    .then(() =>
      (require('./load-bundle.cjs') as typeof import('./load-bundle.cjs')).load().runCommand(process.argv.slice(2)),
    )
    .catch((error: Error) => {
      process.stderr.write(`scarfs: The installation is incomplete: ${error.message}. Install scarfs again.\n`);
      process.exitCode = 1;
    });
}

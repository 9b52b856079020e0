/** Runs the seeds that its parent sends, one at a time. */
import { simulate } from './simulation.js';

process.on('message', async ({ seed, mishap }) => {
  process.send(await simulate(seed, { mishap }).catch((error) => ({ failure: error.message })));
});
process.send({});

/** Runs the seeds that its parent sends, one at a time. */
import { simulate } from './simulation.js';

process.on('message', async (seed) => {
  process.send(await simulate(seed).catch((error) => ({ failure: error.message })));
});
process.send({});

import assert from 'node:assert/strict';
import { auditPool } from '../support/pool-audit.js';
import { copyHome, restoreHome } from '../support/virtual-process.js';
import { PASSPHRASE, STRIPE_BYTES, volumeTest } from '../support/virtual-volume.js';

for (const fault of [null, 'unavailable']) {
  volumeTest(
    `units that a power cut left are deleted, with stores ${fault ?? 'there'} at opening`,
    {},
    async (volume) => {
      const home = copyHome(volume.running.home);
      await volume.write('unfinished', 10 * STRIPE_BYTES);
      await volume.clock.sleep(1000);
      assert.ok(volume.running.volume.parts.context.keyList.stripes.placed().next().value);
      await volume.running.stop();
      restoreHome(volume.running.home, home);

      for (const store of volume.stores) store.fault = fault;
      volume.running = await volume.spawn().open(PASSPHRASE);
      for (const store of volume.stores) store.fault = null;
      await volume.sync();
      await auditPool(volume.running);
    },
  );
}

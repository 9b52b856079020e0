import assert from 'node:assert/strict';
import { mkdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { mountVolume } from '../support/cli-volume.js';
import { startCaller } from './caller.js';

export async function remount(volume, ...options) {
  await volume.unmount();
  await volume.mount(...options);
}

/** The daemon logs whatever it had to turn into EIO. */
export async function expectNoFaults(volume) {
  assert.doesNotMatch(await readFile(join(volume.home, 'daemon.log'), 'utf8'), / failed: /);
}

/**
 * Runs each case in a folder of its own on one mount. A case may return a check, which is run at once and again
 * after a remount. Both get a caller, and `{ driver, folder, another }`, where `another(uid)` starts a second caller.
 */
export function describeCases(title, driver, cases, mountOptions = []) {
  describe(`${title} (${driver})`, { timeout: 240_000 }, () => {
    const mount = ['--driver', driver, ...mountOptions];
    const cleanUps = [];
    const checks = new Map();
    let volume;
    let os;
    before(async () => {
      volume = await mountVolume({ after: (cleanUp) => cleanUps.push(cleanUp) }, { mount });
      os = startCaller('/');
      cleanUps.push(os.exit);
    });
    after(() => Promise.all(cleanUps.map((cleanUp) => cleanUp())));

    async function inFolder(folder, work) {
      const callers = [];
      async function another(uid) {
        const caller = startCaller(folder);
        callers.push(caller);
        if (uid !== undefined) await caller.become(uid, uid);
        return caller;
      }
      try {
        await os.startIn(Buffer.from(folder).toString('latin1'));
        return await work(os, { driver, folder, another });
      } finally {
        await os.startIn('/');
        await Promise.all(callers.map((caller) => caller.exit()));
      }
    }

    Object.entries(cases).forEach(([name, work], index) => {
      test(name, async () => {
        const folder = volume.path(String(index));
        await mkdir(folder);
        const check = await inFolder(folder, work);
        if (!check) return;
        await inFolder(folder, check);
        checks.set(name, () => inFolder(folder, check));
      });
    });

    test('after a remount', async (t) => {
      await remount(volume, ...mount);
      for (const [name, check] of checks) await t.test(name, check);
      await volume.unmount();
      await expectNoFaults(volume);
    });
  });
}

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { makeVolume } from '../support/cli-volume.js';
import { expectRefusal } from '../support/run-cli.js';

test('limits and periods are said back, and a rate at which no unit passes is refused', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const set = (...args) => volume.run('store', 'set', volume.stores[0], ...args, '--json');
  expectRefusal(await set('--bandwidth', '500'), 2, /500 B a second.* 256 KiB.* 18K or more/);
  expectRefusal(await volume.run('store', 'add', 'new', '--bandwidth', '17K'), 2, /18K or more/);
  const ambiguous = await set('--bandwidth', '10Mb/s', '--budget', '5G');
  assert.equal(JSON.parse(ambiguous.stdout).bandwidthBytesPerS, 10 * 2 ** 20);
  assert.match(ambiguous.stderr, /warning: .*10Mbit\/s.*\n.*10 MiB a second \(83.9 Mbit\/s\).*\n.*5 GiB a day/);
  assert.doesNotMatch((await set('--bandwidth', '10MB/s')).stderr, /warning/);

  const { stderr } = await volume.mount('--rekey', '3M', '--scrub-every', '1y');
  assert.match(stderr, /warning: 3M is read as minutes.* 3mo.*\n.*age of 3 minutes.*\n.*every 365 days/);
  await volume.unmount();
});

test('a rate is said back before the work, with a warning near the least', async (t) => {
  const volume = await makeVolume(t, { stores: 1 });
  const { stderr } = await volume.run('store', 'add', 'passphrase', '--bandwidth', '18K');
  assert.match(stderr, /18 KiB a second.*\n.*warning: .*takes 14 s.* 69K.*\n.*passphrase/);
  for (const rate of ['10Mibit/s', '2M/h'])
    assert.match((await volume.run('store', 'add', 'new', '--bandwidth', rate)).stderr, /Give a rate .*20Mbit\/s/);
});

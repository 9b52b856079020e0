import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from '../../dist/stores/open.js';
import { startPeer } from '../../dist/stores/peer/server/peer-server.js';

/** Peers and their clients in this process, on 127.0.0.1. All of it ends with the test `t`. */
export function peerNetwork(t) {
  const root = mkdtempSync(join(tmpdir(), 'scarfs-peers-'));
  const closers = [];
  let folderCount = 0;
  t.after(async () => {
    for (const close of closers.reverse()) await close();
    rmSync(root, { recursive: true, force: true });
  });

  const network = {
    root,
    newFolder: () => join(root, `folder-${folderCount++}`),
    atEnd: (close) => closers.push(close),

    /** Pass the `dir` of a closed peer to restart it. */
    async peer({ dir = network.newFolder(), ...options } = {}) {
      const peer = await startPeer({ dir, ...options });
      closers.push(peer.close);
      await peer.announced;
      return { ...peer, dir, endpoint: { host: '127.0.0.1', port: peer.settings.port } };
    },

    /** The founder is the first of `peers`. */
    async swarm(size, options = {}) {
      const founder = await network.peer({ ...options, foundSwarm: true });
      const peers = [founder];
      while (peers.length < size) peers.push(await network.peer({ ...options, join: founder.joinAddress }));
      return { address: founder.swarmAddress, joinAddress: founder.joinAddress, peers };
    },

    async store(address) {
      const store = await openStore({ address });
      closers.push(() => store.close());
      return store;
    },
  };
  return network;
}

/** Repeats `check` until it stops throwing, and gives its result. */
export async function eventually(check, limitMs = 30_000) {
  const endMs = Date.now() + limitMs;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > endMs) throw error;
      await sleep(50);
    }
  }
}

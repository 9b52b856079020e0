import { peerNetwork } from '../support/peer-network.js';
import { storeConformance } from '../support/store-conformance.js';

storeConformance(
  'a peer',
  async (t) => {
    const network = peerNetwork(t);
    return network.store((await network.peer()).invitation);
  },
  { refusesTakenNames: true },
);

storeConformance(
  'a peer that keeps what is deleted',
  async (t) => {
    const network = peerNetwork(t);
    return network.store((await network.peer({ keepDeletedMs: 3_600_000 })).invitation);
  },
  { refusesTakenNames: true },
);

storeConformance('a swarm', async (t) => {
  const network = peerNetwork(t);
  return network.store((await network.swarm(4)).address);
});

storeConformance('a member of a swarm', async (t) => {
  const network = peerNetwork(t);
  const { address, peers } = await network.swarm(2);
  return (await network.store(address)).swarm.member(peers[1].key);
});

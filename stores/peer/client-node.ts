import HyperDHT, { type Endpoint, type KeyPair, type SecretStream } from 'hyperdht';
import { closedError } from '../gate.js';
import { clientKeyPair } from './keys.js';
import { formatEndpoint, isLoopback, type Network } from './peer-address.js';
import { KEEP_ALIVE_MS } from './protocol.js';

/** Requests beyond the library's window wait for its next 750 ms tick, and a few lookups at once would fill it. */
const REQUEST_WINDOW = 1024;

/** A client's way into the DHT. It routes for nobody, and opens no socket until it is used. */
export class ClientNode {
  readonly keyPair: KeyPair;
  private dht: HyperDHT | null = null;
  private closing: Promise<void> | null = null;

  constructor(
    private readonly network: Network,
    secret: Buffer,
  ) {
    this.keyPair = clientKeyPair(secret);
  }

  get isClosed(): boolean {
    return this.closing !== null;
  }

  get isPublic(): boolean {
    return this.network === 'public';
  }

  /** For messages. */
  get entrance(): string {
    return this.network === 'public' ? 'the public DHT' : this.network.map(formatEndpoint).join(', ');
  }

  open(): HyperDHT {
    if (this.closing) throw closedError();
    this.dht ??= new HyperDHT({
      bootstrap: this.network === 'public' ? HyperDHT.BOOTSTRAP : this.network,
      host: this.isLocal ? '127.0.0.1' : '0.0.0.0',
      port: [0, 0],
      ephemeral: true,
      quickFirewall: false,
      maxWindow: REQUEST_WINDOW,
      connectionKeepAlive: KEEP_ALIVE_MS,
    });
    return this.dht;
  }

  /** `hint` is tried at once, while the DHT is asked for the key. */
  connect(publicKey: Buffer, hint: Endpoint | null): SecretStream {
    const relayAddresses = hint ? [{ host: hint.host, port: hint.port }] : [];
    return this.open().connect(publicKey, { keyPair: this.keyPair, relayAddresses, localConnection: !this.isLocal });
  }

  close(): Promise<void> {
    this.closing ??= this.dht ? destroyNode(this.dht) : Promise.resolve();
    return this.closing;
  }

  private get isLocal(): boolean {
    return this.network !== 'public' && this.network.every(({ host }) => isLoopback(host));
  }
}

export async function destroyNode(dht: HyperDHT): Promise<void> {
  // A node that could not bind rejects here, and leaves its watcher of network interfaces running.
  await dht.destroy({ force: true }).catch(() => dht.io.networkInterfaces.destroy());
}

/** The parts of hyperdht 6.34.0 and protomux-rpc 1.10.0 that scarfs uses. Neither ships types. */

declare module 'hyperdht' {
  import type { EventEmitter } from 'node:events';

  export interface Endpoint {
    host: string;
    port: number;
  }

  export interface KeyPair {
    publicKey: Buffer;
    secretKey: Buffer;
  }

  export interface NodeOptions {
    /** Never optional here: without it the library contacts public servers. */
    bootstrap: readonly (Endpoint | string)[];
    host: string;
    /** 0 means 49737 to the library. The empty range `[0, 0]` lets the system choose. */
    port: number | [0, 0];
    anyPort?: boolean;
    ephemeral?: boolean;
    quickFirewall?: boolean;
    maxWindow?: number;
    connectionKeepAlive?: number;
  }

  export interface SecretStream extends EventEmitter {
    readonly remotePublicKey: Buffer;
    /** False if the stream closed before its handshake was done. */
    readonly opened: Promise<boolean>;
    readonly destroying: boolean;
    readonly rawStream: {
      readonly remoteHost: string;
      readonly remotePort: number;
      readonly bytesReceived: number;
      readonly bytesTransmitted: number;
    } | null;
    destroy(): void;
  }

  export interface Request {
    readonly command: number;
    readonly target: Buffer | null;
    readonly value: Buffer | null;
    reply(value: Buffer, options: { token: boolean }): void;
  }

  export interface Reply {
    readonly from: Endpoint & { id: Buffer };
    readonly value: Buffer | null;
  }

  export interface Query {
    /** How many replies a query keeps. */
    readonly k: number;
    /** Of the nodes that answered without an error, those nearest to the target. */
    readonly closestReplies: Reply[];
    finished(): Promise<void>;
    destroy(): void;
  }

  export interface Server {
    listen(keyPair: KeyPair): Promise<unknown>;
    close(): Promise<void>;
  }

  export default class HyperDHT {
    static readonly BOOTSTRAP: readonly string[];
    static keyPair(seed: Buffer): KeyPair;
    /** A node that is told its own address instead of learning it from others. */
    static bootstrapper(port: number, host: string, options: NodeOptions): HyperDHT;
    constructor(options: NodeOptions);
    readonly io: { networkInterfaces: { destroy(): unknown } };
    /** Asked whenever the routing table is short of nodes. */
    readonly bootstrapNodes: Endpoint[];
    /** Null until the node routes for others. */
    readonly id: Buffer | null;
    /** Stays the same object once the node has its id. `closest` gives the referrals of every reply. */
    readonly table: { closest(target: Buffer, count?: number): { id: Buffer }[] };
    bind(): Promise<void>;
    addNode(node: Endpoint): void;
    findNode(target: Buffer, options: { retries: number }): Query;
    fullyBootstrapped(): Promise<void>;
    refresh(): void;
    toArray(options?: { limit: number }): Endpoint[];
    /** False has the node answer that it does not know the command. */
    onrequest(request: Request): boolean;
    query(request: { target: Buffer; command: number; value: Buffer }, options: { retries: number }): Query;
    connect(
      publicKey: Buffer,
      options: { keyPair: KeyPair; relayAddresses: Endpoint[]; localConnection: boolean },
    ): SecretStream;
    createServer(
      /** A firewall that gives true drops the handshake without an answer. */
      options: { firewall(remotePublicKey: Buffer): Promise<boolean>; shareLocalAddress: boolean },
      onConnection: (stream: SecretStream) => void,
    ): Server;
    destroy(options: { force: boolean }): Promise<void>;
  }
}

declare module 'protomux-rpc' {
  import type { EventEmitter } from 'node:events';
  import type { SecretStream } from 'hyperdht';

  export default class ProtomuxRPC extends EventEmitter {
    constructor(stream: SecretStream, options: { protocol: string; valueEncoding: null });
    /** `drained` is false from a write that filled the stream until its next `drain` event. */
    readonly mux: { readonly drained: boolean };
    /** The text of an error that the handler throws would be sent to the caller. */
    respond(method: string, handler: (value: Buffer) => Promise<Buffer>): void;
    request(method: string, value: Buffer, options: { timeout: number }): Promise<Buffer>;
  }
}

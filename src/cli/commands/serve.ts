import { once } from 'node:events';
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { peerAddressIn } from '../../../stores/peer/pasted-address.js';
import { formatEndpoint, isLoopback, type Network, parseEndpoints } from '../../../stores/peer/peer-address.js';
import type { Choices } from '../../../stores/peer/server/configure.js';
import type { Peer } from '../../../stores/peer/server/peer-server.js';
import { decodeText, readUpTo } from '../../../stores/text.js';
import { messageOf, ScarfsError } from '../../errors.js';
import { addExamples, jsonOption } from '../input/options.js';
import { durationWithin, parseSize, wholeNumber } from '../input/quantities.js';
import { MAX_MAIL_BYTES } from '../input/secrets/saved-invitation.js';
import { standardInput } from '../input/standard-input.js';
import { formatDuration, formatSize } from '../output/figures.js';
import { withJob } from '../output/progress.js';
import { notify, print, printJson, printTable, warn } from '../output/terminal.js';

interface Options {
  dir: string;
  host?: string;
  bind?: string;
  port?: number;
  bootstrap?: string[] | false;
  publicDht?: boolean;
  quota?: number;
  rate?: number;
  keepDeleted?: number;
  swarm?: boolean;
  join?: string;
  invite?: string;
  revoke?: string;
  list?: boolean;
  json?: boolean;
}

const SERVING = ['host', 'bind', 'port', 'bootstrap', 'publicDht', 'rate', 'swarm', 'join'];

function networkOf({ bootstrap, publicDht }: Options): Network | undefined {
  if (publicDht) return 'public';
  return bootstrap === false ? [] : bootstrap?.flatMap(parseEndpoints);
}

async function choicesOf(options: Options, dir: string): Promise<Choices> {
  const { configure } = await import('../../../stores/peer/server/configure.js');
  const saved = await (await import('../../../stores/peer/server/settings.js')).readSettings(dir);
  const {
    host,
    bind,
    port,
    quota: quotaBytes,
    rate: requestsPerS,
    swarm: foundSwarm,
    keepDeleted: keepDeletedMs,
  } = options;
  const pasted =
    options.join === '-' ? decodeText(await readUpTo(standardInput('the address'), MAX_MAIL_BYTES)) : options.join;
  try {
    const join = pasted && (peerAddressIn(pasted, ['swarm-join', 'swarm']) ?? pasted);
    const choices = {
      host,
      bind,
      port,
      quotaBytes,
      requestsPerS,
      keepDeletedMs,
      foundSwarm,
      join,
      network: networkOf(options),
    };
    configure(saved, choices);
    return choices;
  } catch (error) {
    throw new ScarfsError('usage', messageOf(error));
  }
}

function introduce(
  { settings, key, invitation, swarmAddress, joinAddress }: Peer,
  dir: string,
  options: Options,
): void {
  const where = settings.network === 'public' ? 'the public DHT' : `UDP ${formatEndpoint(settings)}`;
  notify(`Serving ${dir} on ${where}, with a quota of ${formatSize(settings.quotaBytes)}.`);
  if (settings.keepDeletedMs > 0)
    notify(`What is deleted or replaced is kept for ${formatDuration(settings.keepDeletedMs)}.`);
  if (settings.network !== 'public' && isLoopback(settings.host)) {
    notify('Only this machine can reach it. For others, restart with --host ADDRESS and open that UDP port.');
  }
  if (swarmAddress) {
    notify('Keep the swarm:// address: "store add" and "recover" need it, and no peer can show it again.');
  } else if (options.swarm)
    notify('This peer is in a swarm already. Its swarm:// address was shown when it was founded.');
  if (joinAddress) notify("Other peers join with: scarfs serve --dir DIR --join 'swarm-join://…'");
  else if (invitation) notify('Save the invitation in a file, and give that to "scarfs store add". Keep it secret.');
  else notify('The first invitation was revoked. See the others with --list, or add one with --invite NAME.');
  if (options.json) printJson({ key, invitation, swarm: swarmAddress, join: joinAddress });
  else for (const address of [swarmAddress, joinAddress, invitation]) if (address) print(address);
}

async function serve(dir: string, options: Options): Promise<void> {
  const choices = await choicesOf(options, dir);
  const { startPeer } = await import('../../../stores/peer/server/peer-server.js');
  await withJob(async ({ signal }) => {
    const stopped = once(signal as AbortSignal, 'abort').then(() => null);
    const peer = await startPeer({ ...choices, dir, log: warn });
    try {
      const { network } = peer.settings;
      const wasHeard = await Promise.race([peer.announced, stopped]);
      if (wasHeard === false && (network === 'public' || network.length > 0)) {
        warn('No bootstrap node answers. The peer keeps trying: check their addresses, and that UDP gets through.');
      }
      introduce(peer, dir, options);
      await stopped;
    } finally {
      await peer.close();
    }
  });
}

async function list(dir: string, json: boolean | undefined): Promise<void> {
  const spaces = await (await import('../../../stores/peer/server/space-report.js')).reportSpaces(dir);
  if (json) return printJson({ spaces });
  const isKeeping = spaces.some(({ keptBytes, keepDeletedMs }) => keptBytes || keepDeletedMs);
  const rows = spaces.map(({ name, state, usedBytes, quotaBytes, keptBytes, keepDeletedMs }) => [
    name,
    state,
    formatSize(usedBytes),
    quotaBytes === null ? '-' : formatSize(quotaBytes),
    ...(isKeeping ? [formatSize(keptBytes), keepDeletedMs ? formatDuration(keepDeletedMs) : '-'] : []),
  ]);
  printTable([['NAME', 'STATE', 'USED', 'QUOTA', ...(isKeeping ? ['KEPT', 'FOR'] : [])], ...rows], [2, 3, 4]);
}

async function run(options: Options): Promise<void> {
  if (options.dir === '') throw new ScarfsError('usage', '--dir is empty. Name a folder.');
  const dir = resolve(options.dir);
  if (options.list) return list(dir, options.json);
  const { invite, revoke, spaceFolder } = await import('../../../stores/peer/server/invitations.js');
  if (options.invite !== undefined) {
    const invitation = await invite(dir, options.invite, options.quota, options.keepDeleted);
    if (options.json) printJson({ invitation });
    else print(invitation);
  } else if (options.revoke !== undefined) {
    await revoke(dir, options.revoke);
    const folder = spaceFolder(dir, options.revoke);
    const keptBytes = await (await import('../../../stores/peer/server/kept.js')).measureKept(folder);
    notify(
      keptBytes > 0
        ? `Revoked. Its units stay in ${folder}, with the deleted ones that \`scarfs recover --at\` needs. --invite ${options.revoke} opens them under a new secret.`
        : `Revoked. Its units stay in ${folder}: remove that folder to free the space.`,
    );
  } else await serve(dir, options);
}

export function define(command: Command): void {
  command
    .description(
      "Hold other people's units in a folder, until stopped. Prints an invitation: a peer:// address for " +
        '"store add". The folder remembers these options, so --dir alone starts the same peer again.',
    )
    .requiredOption('--dir <dir>', "the peer's folder")
    .option('--host <host>', 'the name or IPv4 address that others reach this machine at (default: 127.0.0.1)')
    .option('--bind <address>', 'the local address to listen on, where a NAT forwards --host to it')
    .option('--port <port>', 'the UDP port (default: a free one)', wholeNumber(0, 65_535))
    .option('--bootstrap <host:port...>', 'enter the network of these peers (default: be its own)')
    .option('--no-bootstrap', 'forget the bootstrap nodes, or leave the public DHT')
    .addOption(new Option('--public-dht', 'be found through the public DHT').conflicts(['bootstrap', 'swarm', 'join']))
    .option('--quota <size>', "the most it holds (default: 100G); with --invite, that invitation's share", parseSize)
    .option(
      '--keep-deleted <duration>',
      'keep what is deleted or replaced for this long, for "recover --at" (default: 0); with --invite, for that invitation',
      durationWithin('0', '100y'),
    )
    .option('--rate <count>', 'the most requests a second for each invitation (default: 10000)', wholeNumber(1))
    .addOption(new Option('--swarm', 'found a private swarm, and print its swarm:// address once').conflicts('join'))
    .option('--join <address>', 'be a member of the swarm with this swarm-join:// address; - reads standard input')
    .addOption(new Option('--invite <name>', 'add an invitation, or show it again, and exit').conflicts(SERVING))
    .addOption(
      new Option('--revoke <name>', 'revoke an invitation and exit').conflicts([
        ...SERVING,
        'invite',
        'quota',
        'keepDeleted',
      ]),
    )
    .addOption(
      new Option('--list', 'list the invitations and exit').conflicts([
        ...SERVING,
        'invite',
        'revoke',
        'quota',
        'keepDeleted',
      ]),
    )
    .addOption(jsonOption())
    .action(run);
  addExamples(
    command,
    'serve --dir /srv/peer --host 192.0.2.7 --quota 500G',
    'serve --dir /srv/peer --invite laptop --quota 50G',
    'serve --dir /srv/peer --keep-deleted 30d',
    'serve --dir /srv/first --host 192.0.2.7 --swarm',
    'serve --dir /srv/second --host 192.0.2.8 --join - < join-address.txt',
  );
}

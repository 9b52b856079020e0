import { mkdtempSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { codec } from '../../dist/src/codec/select.js';
import { CONTENDERS } from './contenders.js';
import { prepareInputs, WORKLOADS } from './workloads.js';

const HELP = `scripts/bench [SUITE...] [OPTION...]

Suites (default: compare)
  compare   scarfs beside gocryptfs, securefs, CryFS and rclone crypt
  backup    backup and export beside restic and borg, on the disk
  space     the room that backups take, beside restic and borg
  snapshots snapshot list, diff, versions and find on the most of --files, with a month of snapshots
  stress    against the bare disk, with stores gone, and beside the mover
  remote    S3 on a fast line and on slow ones, and an rclone store, all with 50 ms of delay
  scale     up to a million files, and one very large file
  churn     a file overwritten at random for ten minutes
  coding    the coding kernel beside ISA-L

Options
  --runs N           how many runs each median is of (3)
  --media LIST       tmpfs,disk
  --disk DIR         a folder on the disk to measure (/var/tmp)
  --contenders LIST  of ${Object.keys(CONTENDERS)}
  --only LIST        of ${WORKLOADS.map(({ name }) => name)}
  --tree DIR         what the backup suite backs up a copy of (/usr/share)
  --files LIST       the volume sizes of the scale suite (10000,100000,1000000)
  --large-gib N      its large file (20)
  --churn-s N        how long the churn suite overwrites (600)
  --parts LIST       of the remote suite (fast,slow,rclone)
  --line-s N         how long the units of its file take on a slow line (300)
  --chart FILE       draws the comparison as SVG

SCARFS_BENCH_NODE_FLAGS is passed to the daemon's node, for example --cpu-prof.`;

const text = (value) => ({ type: 'string', default: value });
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    help: { type: 'boolean' },
    runs: text('3'),
    media: text('tmpfs,disk'),
    disk: text('/var/tmp'),
    contenders: text('scarfs,gocryptfs,securefs,cryfs,rclone'),
    only: text(),
    tree: text('/usr/share'),
    files: text('10000,100000,1000000'),
    'large-gib': text('20'),
    'churn-s': text('600'),
    parts: text('fast,slow,rclone'),
    'line-s': text('300'),
    chart: text(),
  },
});
const TMPFS_MAGIC = 0x01021994;
const settings = {
  runs: Number(values.runs),
  contenders: values.contenders.split(','),
  only: values.only?.split(','),
  tree: values.tree,
  fileCounts: values.files.split(',').map(Number),
  largeGib: Number(values['large-gib']),
  churnS: Number(values['churn-s']),
  remoteParts: values.parts.split(','),
  lineS: Number(values['line-s']),
};
const media = values.media.split(',');
const suites = positionals.length > 0 ? positionals : ['compare'];

function refuse(message) {
  console.error(message);
  process.exit(2);
}

if (values.help) {
  console.log(HELP);
  process.exit();
}
const unknown = [
  ...suites.filter(
    (suite) =>
      !['compare', 'backup', 'space', 'snapshots', 'stress', 'remote', 'scale', 'churn', 'coding'].includes(suite),
  ),
  ...settings.remoteParts.filter((part) => !['fast', 'slow', 'rclone'].includes(part)),
  ...media.filter((medium) => !['tmpfs', 'disk'].includes(medium)),
  ...settings.contenders.filter((name) => !(name in CONTENDERS)),
  ...(settings.only ?? []).filter((name) => !WORKLOADS.some((workload) => workload.name === name)),
];
if (unknown.length > 0) refuse(`Unknown: ${unknown.join(', ')}. See scripts/bench --help.`);
if (process.getuid() !== 0) refuse('The benchmark empties the page cache between runs, which takes root.');
if (codec.name === 'plain') refuse('The native codec is not built. Run node scripts/build.js.');
if (statfsSync(values.disk).type === TMPFS_MAGIC)
  refuse(`${values.disk} is in memory. Give --disk a folder on a disk.`);

console.log(
  `${cpus().length} × ${cpus()[0].model}, Linux ${release()}, Node ${process.versions.node}, ${codec.name} codec`,
);
const folders = { tmpfs: mkdtempSync('/dev/shm/scarfs-bench-'), disk: mkdtempSync(join(values.disk, 'scarfs-bench-')) };
try {
  const inputs = suites.every((suite) => ['backup', 'space', 'snapshots'].includes(suite))
    ? null
    : await prepareInputs(folders.tmpfs);
  for (const suite of suites) {
    const measure = (await import(`./${suite}.js`))[suite];
    // The long suites need the room of a disk, and the others measure no medium.
    const on = {
      compare: media,
      stress: media,
      backup: ['disk'],
      snapshots: ['disk'],
      scale: ['disk'],
      churn: ['disk'],
    }[suite] ?? ['tmpfs'];
    const results = {};
    for (const medium of on) results[medium] = await measure({ ...settings, medium, folder: folders[medium], inputs });
    if (suite === 'compare' && values.chart) writeFileSync(values.chart, (await import('./chart.js')).chart(results));
  }
} finally {
  for (const folder of Object.values(folders)) rmSync(folder, { recursive: true, force: true });
}

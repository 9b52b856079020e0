import { availability } from '../../../dist/src/plan/availability.js';
import { mean, percent, share, times } from '../figures.js';
import { Network, placeInPool } from './network.js';

const NODES = 1000;

const readable = (stripes, k, isUp) => share(stripes, (holders) => holders.filter((node) => isUp[node]).length >= k);
const placed = (stripes, rule) => stripes.map((stripe) => stripe[rule]);

export async function scarModel(samples, chance) {
  const code = { k: 7, n: 10 };
  const stripes = await new Network(NODES, chance).placeStripes(samples, code.n);
  const inPool = placeInPool(samples, code.n, Array(NODES).fill(1), chance);
  const points = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1].map((each) => {
    const outages = times(50, () => times(NODES, () => chance.fraction() < each));
    const measure = (holders) => mean(outages.map((isUp) => readable(holders, code.k, isUp)));
    return {
      each,
      model: availability(code, each),
      swarm: measure(placed(stripes, 'distinct')),
      pool: measure(inPool),
      nearest: measure(placed(stripes, 'nearest')),
      copies: availability({ k: 1, n: 2 }, each),
    };
  });
  const line = (field) => points.map((point) => [point.each, point[field]]);
  return {
    title: 'SCAR: model against simulation',
    points,
    table: [
      ['Node availability', "SCAR's formula", 'scarfs, swarm', 'scarfs, pool', "SCAR's placement", 'Two copies'],
      ...points.map(({ each, ...rest }) => [percent(each, 0), ...Object.values(rest).map((one) => percent(one))]),
    ],
    plot: {
      name: 'scar-availability',
      title: '7-of-10 on 1,000 nodes',
      axes: ['Node availability', 'Data availability'],
      series: [
        { label: "SCAR's formula", line: line('model') },
        { label: 'scarfs, swarm', dots: line('swarm') },
        { label: 'scarfs, pool', dots: line('pool') },
        { label: 'Two copies', line: line('copies') },
      ],
    },
  };
}

export async function scarCollisions(samples, chance) {
  const points = [];
  for (const [nodes, n] of [
    [100, 11],
    [300, 11],
    [1000, 11],
    [3000, 11],
    [1000, 5],
    [1000, 16],
  ]) {
    const stripes = await new Network(nodes, chance).placeStripes(samples, n);
    const collided = (rule) => mean(placed(stripes, rule).map((holders) => 1 - new Set(holders).size / n));
    const even = 1 - (nodes * (1 - (1 - 1 / nodes) ** n)) / n;
    points.push({ nodes, n, even, nearest: collided('nearest'), distinct: collided('distinct') });
  }
  const line = (field) => points.filter(({ n }) => n === 11).map((point) => [point.nodes, 100 * point[field]]);
  return {
    title: 'SCAR: node collisions',
    points,
    table: [
      ['Nodes', 'Units', 'If all nodes had equal shares', "SCAR's placement", 'scarfs'],
      ...points.map(({ nodes, n, ...rest }) => [nodes, n, ...Object.values(rest).map((one) => percent(one, 2))]),
    ],
    plot: {
      name: 'scar-collisions',
      title: 'Units on a node that already holds one of their stripe, n = 11',
      axes: ['Nodes', 'Per cent of units'],
      series: [
        { label: "SCAR's placement", line: line('nearest'), dots: line('nearest') },
        { label: 'scarfs', line: line('distinct'), dots: line('distinct') },
      ],
    },
  };
}

/** The paper's Table 2: each step's chance to leave and to return, for infrastructure, power users and peepers. */
const KINDS = [
  { leave: 0.01, join: 0.95 },
  { leave: 0.2, join: 0.4 },
  { leave: 0.8, join: 0.1 },
];
/** Its Table 1: the per cent of each kind, and the node availability that it reports. */
const MIXES = [
  [[100, 0, 0], 0.9839],
  [[80, 10, 10], 0.8678],
  [[70, 20, 10], 0.8344],
  [[50, 30, 20], 0.7166],
  [[40, 30, 30], 0.6336],
  [[20, 30, 50], 0.467],
  [[10, 20, 70], 0.3341],
];
const STEPS = 200;

export async function scarChurn(samples, chance) {
  const stripes = placed(await new Network(NODES, chance).placeStripes(samples, 11), 'distinct');
  const pairs = stripes.map((holders) => holders.slice(0, 2));
  const points = MIXES.map(([mix, paper]) => {
    const kinds = chance.sample(
      mix.flatMap((part, kind) => Array((part * NODES) / 100).fill(KINDS[kind])),
      NODES,
    );
    let isUp = kinds.map(({ leave, join }) => chance.fraction() < join / (join + leave));
    const steps = times(STEPS, () => {
      isUp = kinds.map(({ leave, join }, node) => chance.fraction() < (isUp[node] ? 1 - leave : join));
      return [share(isUp, Boolean), readable(stripes, 8, isUp), readable(pairs, 1, isUp)];
    });
    const [each, coded, copies] = times(3, (column) => mean(steps.map((step) => step[column])));
    return { mix, paper, each, model: availability({ k: 8, n: 11 }, each), coded, copies };
  });
  const line = (field) => points.map((point) => [point.each, point[field]]);
  return {
    title: 'SCAR: churn',
    points,
    table: [
      ['Mix', 'Node availability, paper', 'Ours', '8-of-11, formula', '8-of-11, simulated', 'Two copies, simulated'],
      ...points.map(({ mix, ...rest }) => [mix.join('/'), ...Object.values(rest).map((one) => percent(one, 2))]),
    ],
    plot: {
      name: 'scar-churn',
      title: "The seven mixes of SCAR's Table 1",
      axes: ['Node availability', 'Data availability'],
      series: [
        { label: '8-of-11, formula', line: line('model') },
        { label: '8-of-11, simulated', dots: line('coded') },
        { label: 'Two copies', line: line('copies'), dots: line('copies') },
      ],
    },
  };
}

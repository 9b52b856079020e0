import { endFor } from '../../stores/table/layout.js';
import { SAFE_LOAD, safeUnitCountForSize } from '../../stores/table/load.js';
import { capacityBytes, MAX_UNITS } from '../codec/codec.js';
import { isAllowedUnitSize } from '../codec/label.js';
import { ScarfsError } from '../errors.js';
import { DEFAULT_UNIT_BYTES, defaultCoding, defaultK, quorumOf, requireCoding } from '../pool/coding.js';
import { secretCapacity } from '../secrets/placement.js';
import { fileAttackChance, stripeAttackChance } from './attack.js';
import { availability, type Code, cheapestCode, codesUpTo, copiesFor, unavailability } from './availability.js';
import { type Costs, hasPrices, monthlyCosts, type Use } from './costs.js';

/** Named as the options of `plan` are. Sizes are in bytes. */
export interface Question extends Use {
  k?: number;
  n?: number;
  availability?: number;
  target?: number;
  stores?: number;
  attacked?: number;
  fileSize?: number;
  tableSize?: number;
  unitSize?: number;
}

/** Plain JSON. A part is there if it was asked for. */
export interface Plan extends Code {
  availability?: number;
  unavailability?: number;
  writeAvailability?: number;
  storeAvailability?: number;
  /** Bytes stored for each byte of a file. */
  storageCost: number;
  replication?: {
    /** As many whole copies as fit in the same space. */
    sameCost: { copies: number; availability: number };
    /** Null if no number of copies is as available. */
    copiesToMatch: number | null;
  };
  suggestion?: Code & { target: number; availability: number; storageCost: number; copiesForTarget: number | null };
  attack?: { stores: number; attacked: number; stripeChance: number; stripes: number; fileChance: number };
  table?: { sizeBytes: number; safeLoad: number; units: number; volumeBytes: number; secrets: number };
  costs?: Costs;
}

const DEFAULT_STORES = 5;
/** The most stores that `init` spreads a stripe over by itself. */
const SUGGESTED_STORES = defaultCoding(MAX_UNITS).n;

function refuse(message: string): never {
  throw new ScarfsError('usage', message);
}

function check(question: Question): void {
  const { availability: each, target, stores, attacked, fileSize, tableSize, unitSize } = question;
  if (target !== undefined && each === undefined) refuse('--target needs --availability, the chance for one store.');
  const { size, change, read, scrub, rekey, budget } = question;
  if (
    size === undefined &&
    (hasPrices(question) || [change, read, scrub, rekey, budget].some((one) => one !== undefined))
  )
    refuse('Costs need --size, the size of the files in the volume.');
  if ([each, attacked, tableSize, size].every((one) => one === undefined))
    refuse('Say what to work out: --availability, --attacked, --table-size or --size.');
  if (attacked !== undefined && stores === undefined) refuse('--attacked needs --stores, the size of the pool.');
  if ((attacked ?? 0) > (stores ?? 0)) refuse(`--attacked (${attacked}) is more than --stores (${stores}). Lower it.`);
  if (fileSize !== undefined && attacked === undefined) refuse('--file-size needs --attacked and --stores.');
  if (unitSize !== undefined && !isAllowedUnitSize(unitSize))
    refuse('--unit-size is a whole number of KiB, from 4K to 4M.');
}

/** What is not given is chosen as `init` would. */
function codeOf({ k, n, stores }: Question): Code {
  const units = n ?? Math.max(defaultCoding(stores ?? DEFAULT_STORES).n, Math.min(k ?? 1, stores ?? MAX_UNITS));
  const code = { k: k ?? defaultK(units), n: units };
  requireCoding(code.k, code.n, stores ?? MAX_UNITS);
  return code;
}

/** One of k and n, if given alone, is kept. */
function suggest({ k, n, stores }: Question, each: number, target: number): NonNullable<Plan['suggestion']> {
  const most = Math.min(MAX_UNITS, stores ?? (k === undefined ? (n ?? SUGGESTED_STORES) : MAX_UNITS));
  const both = k !== undefined && n !== undefined;
  const codes = both
    ? codesUpTo(Math.min(most, stores ?? Math.max(n, SUGGESTED_STORES)))
    : codesUpTo(most).filter((code) => code.k === (k ?? code.k) && code.n === (n ?? code.n));
  const code = cheapestCode(codes, each, target);
  if (!code) {
    const best = codes.reduce((a, b) => (unavailability(b, each) < unavailability(a, each) ? b : a));
    throw new ScarfsError(
      'failed',
      `No coding meets the target: the best is ${best.k}-of-${best.n}, which cannot be read ` +
        `with a chance of ${unavailability(best, each).toPrecision(3)}. Use more or better stores, or lower the target.`,
    );
  }
  const copiesForTarget = copiesFor(1 - target, each);
  return { ...code, target, availability: availability(code, each), storageCost: code.n / code.k, copiesForTarget };
}

function availabilityPart(code: Code, each: number): Partial<Plan> {
  const copies = Math.floor(code.n / code.k);
  return {
    availability: availability(code, each),
    unavailability: unavailability(code, each),
    writeAvailability: availability({ k: quorumOf(code), n: code.n }, each),
    storeAvailability: each,
    replication: {
      sameCost: { copies, availability: availability({ k: 1, n: copies }, each) },
      copiesToMatch: copiesFor(unavailability(code, each), each),
    },
  };
}

export function plan(question: Question): Plan {
  check(question);
  const { availability: each, target, stores, attacked, fileSize = 1, tableSize } = question;
  const { unitSize: unitSizeBytes = DEFAULT_UNIT_BYTES } = question;
  const asked = codeOf(question);
  const suggestion = each !== undefined && target !== undefined ? suggest(question, each, target) : undefined;
  const { k, n } = suggestion && (question.k === undefined || question.n === undefined) ? suggestion : asked;
  const stripeBytes = capacityBytes({ k, n, unitSizeBytes });
  const result: Plan = { ...(each !== undefined && availabilityPart({ k, n }, each)), k, n, storageCost: n / k };
  if (suggestion) result.suggestion = suggestion;
  if (stores !== undefined && attacked !== undefined) {
    const stripeChance = stripeAttackChance({ k, n }, stores, attacked);
    const stripes = Math.max(1, Math.ceil(fileSize / stripeBytes));
    result.attack = { stores, attacked, stripeChance, stripes, fileChance: fileAttackChance(stripeChance, stripes) };
  }
  if (tableSize !== undefined) {
    const units = safeUnitCountForSize(tableSize, unitSizeBytes);
    if (units === 0) refuse('A table of that size holds no unit. Raise --table-size or lower --unit-size.');
    const secrets = secretCapacity(endFor(tableSize));
    result.table = { sizeBytes: tableSize, safeLoad: SAFE_LOAD, units, volumeBytes: units * stripeBytes, secrets };
  }
  if (question.size !== undefined) result.costs = monthlyCosts(question, { k, n, unitSizeBytes }, stores ?? n);
  return result;
}

/** What a volume asks of its stores in a month, and what that comes to. It counts the units of files, and the idle polls. */
import { capacityBytes, type Geometry } from '../codec/codec.js';
import { DEFAULT_BUDGET_BYTES_PER_DAY } from '../pool/environment.js';
import { IDLE_POLL_MS } from '../pool/polling.js';

const DAYS = 30;
const GIB = 1024 ** 3;
/** To each store: its label, and the fence. */
const IDLE_GETS_PER_DAY = 2 * (86_400_000 / IDLE_POLL_MS);

/** Named as the options of `plan` are. Sizes are in bytes, and go by the month unless they are a `size` or a `budget`. */
export interface Use {
  size?: number;
  change?: number;
  read?: number;
  /** The share of the volume. */
  scrub?: number;
  rekey?: 'access' | 'off';
  budget?: number | 'none';
  /** For a GiB, or for a thousand requests. */
  priceStorage?: number;
  priceDownload?: number;
  priceUpload?: number;
  priceGet?: number;
  pricePut?: number;
}

export interface Load {
  gets: number;
  puts: number;
  downloadBytes: number;
  uploadBytes: number;
  /** Present if a price was given. */
  money?: number;
}

/** For all the stores together. */
export interface Costs {
  stores: number;
  unitSizeBytes: number;
  storage: { sizeBytes: number; money?: number };
  causes: Record<'writing' | 'reading' | 'rekeying' | 'scrubbing' | 'idle', Load>;
  /** Its money includes the storage. */
  total: Load;
  /** Of files that were read, and that the budget leaves to move in later months. */
  deferredBytes: number;
}

export function hasPrices({ priceStorage, priceDownload, priceUpload, priceGet, pricePut }: Use): boolean {
  return [priceStorage, priceDownload, priceUpload, priceGet, pricePut].some((price) => price !== undefined);
}

function loadOf(use: Use, gets: number, puts: number, unitSizeBytes: number): Load {
  const { priceDownload = 0, priceUpload = 0, priceGet = 0, pricePut = 0 } = use;
  const [downloadBytes, uploadBytes] = [gets * unitSizeBytes, puts * unitSizeBytes];
  const money =
    (downloadBytes * priceDownload + uploadBytes * priceUpload) / GIB + (gets * priceGet + puts * pricePut) / 1000;
  return { gets, puts, downloadBytes, uploadBytes, ...(hasPrices(use) && { money }) };
}

/** A move is taken to fetch its stripe again, as it does when more is read than the cache holds. */
export function monthlyCosts(use: Use, geometry: Geometry, stores: number): Costs {
  const { size = 0, change = 0, read = 0, scrub = 0, rekey = 'access', budget = DEFAULT_BUDGET_BYTES_PER_DAY } = use;
  const { k, n, unitSizeBytes } = geometry;
  const stripesIn = (sizeBytes: number): number => Math.ceil(sizeBytes / capacityBytes(geometry));
  const marked = rekey === 'off' ? 0 : stripesIn(read);
  // Each of a stripe's n stores is charged one unit out and one in.
  const affordable =
    budget === 'none' ? marked : DAYS * Math.floor((Math.floor(budget / (2 * unitSizeBytes)) * stores) / n);
  const moved = Math.min(marked, affordable);
  const causes = {
    writing: loadOf(use, 0, n * stripesIn(change), unitSizeBytes),
    reading: loadOf(use, k * stripesIn(read), 0, unitSizeBytes),
    rekeying: loadOf(use, k * moved, n * moved, unitSizeBytes),
    scrubbing: loadOf(use, n * stripesIn(scrub * size), 0, unitSizeBytes),
    idle: loadOf(use, DAYS * IDLE_GETS_PER_DAY * stores, 0, 0),
  };
  const sum = (field: keyof Load): number => Object.values(causes).reduce((all, load) => all + (load[field] ?? 0), 0);
  const sizeBytes = n * stripesIn(size) * unitSizeBytes;
  const rent = (sizeBytes * (use.priceStorage ?? 0)) / GIB;
  return {
    stores,
    unitSizeBytes,
    storage: { sizeBytes, ...(hasPrices(use) && { money: rent }) },
    causes,
    total: {
      gets: sum('gets'),
      puts: sum('puts'),
      downloadBytes: sum('downloadBytes'),
      uploadBytes: sum('uploadBytes'),
      ...(hasPrices(use) && { money: sum('money') + rent }),
    },
    deferredBytes: Math.min(read, (marked - moved) * capacityBytes(geometry)),
  };
}

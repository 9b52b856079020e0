import type { Viewpoint } from '../../stores/earlier.js';
import type { Store, StoreSpec } from '../../stores/store.js';
import type { World } from '../world.js';

/** For a bucket or an rclone remote that joins a pool, since its traffic may be billed. */
export const DEFAULT_BUDGET_BYTES_PER_DAY = 1024 ** 3;

export interface StoreSettings {
  weight?: number;
  /** Stores in one failure domain never hold two units of a stripe. By default each is its own. */
  domain?: string;
  /** Bytes a day that rekeying may move to and from this store. Repair is not limited. Null is no limit. */
  budgetBytesPerDay?: number | null;
}

export type NewStore = StoreSpec & StoreSettings;

export interface Environment {
  /** The folder of the volume's local state. */
  home: string;
  /** Opens addresses of your own. Return undefined to leave one to the built-in kinds. */
  openStore?: (spec: StoreSpec) => Store | undefined;
  /** Receives notices for the user. They hold no secrets and no file names. */
  log?: (message: string) => void;
  world?: World;
  /** Set to see the stores as they were, by their histories. */
  viewpoint?: Viewpoint;
}

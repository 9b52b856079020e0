import { messageOf, ScarfsError } from '../errors.js';
import { realWorld, shuffle } from '../world.js';
import { deleteObjects } from './discard.js';
import { type Content, type Head, sealHead, type Version } from './head.js';
import { allSettled, type Holder, type Holders, putSomewhere } from './holders.js';
import { DRAFT_SEAT, HEAD_SEATS } from './placement.js';
import { type Found, lookAt, type Sighting } from './survey.js';

/** The heads of a version that is being put: one on each of n holders. */
export class Draft implements Found {
  readonly sightings: (Sighting & { head: Head })[] = [];

  constructor(
    private readonly holders: Holders,
    private readonly nameKey: Buffer,
    private readonly link: Buffer,
    readonly version: Version,
  ) {}

  /** Durable on return. Takes back what it can if it fails. */
  async write(): Promise<void> {
    const { holders, link, version } = this;
    const members = await holders.nearest(link);
    holders.requireAnswers();
    const stores = shuffle(realWorld, [...holders.stores]).slice(0, version.storeColumns);
    const columns = [...stores, ...members].slice(0, version.n);
    const taken = new Set(columns);
    const tried: Sighting[] = [];
    const put = async (holder: Holder, column: number): Promise<void> => {
      const token = holder.tokenAt(link, DRAFT_SEAT);
      const sighting = { holder, token, link, head: { version, column } };
      tried.push(sighting);
      await holder.put(token, await sealHead(this.nameKey, token, sighting.head));
      this.sightings.push(sighting);
    };
    const place = (column: number): Promise<unknown> =>
      putSomewhere(columns[column], members, taken, (holder) => put(holder, column));
    try {
      await allSettled(Array.from({ length: version.n }, (_, column) => place(column)));
      await holders.flush();
      await this.verify();
    } catch (error) {
      await deleteObjects(tried).catch(() => {});
      throw error;
    }
  }

  /** The body must be durable. From here on it has to stay, since even a put that fails may have arrived. */
  async finish(content: Content): Promise<void> {
    const version = { ...this.version, content };
    const puts = this.sightings.map(async ({ holder, head }) => {
      const token = holder.tokenAt(this.link, holder.isMember ? 0 : head.column % HEAD_SEATS);
      await holder.put(token, await sealHead(this.nameKey, token, { ...head, version }));
    });
    try {
      await allSettled(puts);
      await this.holders.flush();
    } catch (error) {
      const outcome = 'The name now holds the new content or what it held before. Put it again with --replace.';
      throw new ScarfsError('failed', `${messageOf(error)} ${outcome}`, { cause: error });
    }
  }

  /** Reads the drafts back. Finds one store given under two addresses, and another put or a delete of the name. */
  async verify(): Promise<void> {
    const seen = await allSettled(
      this.sightings.map(({ holder }) => lookAt(holder, this.nameKey, this.link, DRAFT_SEAT)),
    );
    for (const [index, { holder, head }] of this.sightings.entries()) {
      const found = seen[index]?.head;
      if (holder.failure) throw holder.failure;
      if (!found?.version.bodyKey.equals(this.version.bodyKey)) {
        throw new ScarfsError(
          'busy',
          `${holder.name} lost what was put, or another command is changing this name. Try again.`,
        );
      }
      if (found.column !== head.column) {
        throw new ScarfsError('usage', `${holder.name} is the same store as another that was given. Name each once.`);
      }
    }
  }
}

import { objectName } from '../../stores/store.js';
import type { VolumePath } from '../files/paths.js';
import { stripesUnder } from '../files/whereabouts.js';
import { Role } from '../keylist/stripes.js';
import type { StripeLocation } from '../reports.js';
import { tokensOf } from '../stripes/context.js';
import type { Parts } from './parts.js';

export async function locate({ files, context }: Parts, path: VolumePath): Promise<StripeLocation[]> {
  const { keyList, pool } = context;
  const stripes = (await stripesUnder(files, path)).flatMap((id) => keyList.stripes.get(id) ?? []);
  return stripes.map((stripe) => {
    const links = tokensOf(stripe).map((token, link) => {
      const holder = pool.holders.get(stripe.holders[link] ?? 0);
      const store = holder && pool.storeOf(holder);
      return store
        ? [{ store: store.name, name: objectName(token), ...(holder.member && { member: holder.member }) }]
        : [];
    });
    return {
      packed: stripe.role === Role.pack,
      units: links.slice(0, stripe.n).flat(),
      decoys: links.slice(stripe.n).flat(),
    };
  });
}

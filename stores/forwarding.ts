import type { Store } from './store.js';

/** The base of a wrapper: passes every call on, and has just the optional parts that `inner` has. */
export function forwarding(inner: Store): Store {
  return {
    readLabel: () => inner.readLabel(),
    writeLabel: (label) => inner.writeLabel(label),
    deleteLabel: () => inner.deleteLabel(),
    put: (token, unit) => inner.put(token, unit),
    get: (token, into) => inner.get(token, into),
    delete: (tokens) => inner.delete(tokens),
    flush: () => inner.flush(),
    space: () => inner.space(),
    close: () => inner.close(),
    ...(inner.bind && { bind: inner.bind.bind(inner) }),
    ...(inner.putNew && { putNew: inner.putNew.bind(inner) }),
    ...(inner.history && { history: inner.history }),
    ...(inner.warnings && { warnings: inner.warnings.bind(inner) }),
    ...(inner.limitsItsWaits && { limitsItsWaits: true }),
    ...(inner.listing && { listing: inner.listing }),
    ...(inner.swarm && { swarm: inner.swarm }),
  };
}

/**
 * Mends a key-list that was replayed without some of its changes. A file that they may have touched gives I/O
 * errors from then on, since it may mix old bytes with new, and what it still has is kept in `lost+found`.
 */
import { constants } from 'node:fs';
import { ROOT_INO } from '../../../mount/filesystem.js';
import type { JournaledStripes } from '../../home/replay.js';
import type { EntryRow } from '../../keylist/entries.js';
import type { Extent, ExtentRow } from '../../keylist/extent.js';
import { endOf, LOST, MAX_EXTENT_BYTES } from '../../keylist/extent.js';
import type { Inode, InodeRow } from '../../keylist/inodes.js';
import type { KeyList } from '../../keylist/keylist.js';
import type { TableShape } from '../../keylist/schema.js';
import { SHAPES } from '../../keylist/schema.js';
import { Role } from '../../keylist/stripes.js';
import { LIVE } from '../../keylist/versions.js';
import { tokensOf } from '../../stripes/context.js';
import type { World } from '../../world.js';
import { isDirectory, isFile } from '../nodes.js';
import { MAX_FILE_BYTES } from '../writing.js';
import type { LostChanges } from './lost-changes.js';
import { LOST_AND_FOUND, TreeMender } from './tree-mender.js';

/** A hint with a flipped bit must not use up the numbers, nor make a file of endless rows. */
const MAX_NEW_INODES = 1_000_000;
const MAX_LOST_BYTES = 2 ** 42;
/** More than the cuts that a lost frame can have numbered. */
const SKIPPED_CUTS = 1000;
const NOTICE = 'some-changes-were-lost';

export function hasNotice({ entries }: KeyList): boolean {
  const folder = entries.get(ROOT_INO, LOST_AND_FOUND)?.ino;
  return folder !== undefined && Boolean(entries.get(folder, Buffer.from(NOTICE)));
}

/** The last change of the counters may be among the lost. */
function raiseCounters({ counters, inodes, entries, extents, stripes, epochs }: KeyList): void {
  counters.ino = Math.max(
    counters.ino,
    inodes.versions.table.largest('ino') + 1,
    entries.versions.table.largest('ino') + 1,
    entries.versions.table.largest('parent') + 1,
    extents.versions.table.largest('ino') + 1,
  );
  counters.cookie = Math.max(counters.cookie, entries.versions.table.largest('cookie') + 1);
  counters.stripe = Math.max(counters.stripe, extents.versions.table.largest('stripe') + 1, stripes.largestId() + 1);
  counters.epoch = Math.max(counters.epoch, epochs.lastFrozen + 1, inodes.versions.table.largest('born'));
  counters.cut += SKIPPED_CUTS;
}

function mendStripes(keyList: KeyList, lost: LostChanges, journaled: JournaledStripes, world: World): void {
  const { stripes, extents, garbage } = keyList;
  for (const stripe of [...lost.emptiedStripes].flatMap((id) => stripes.get(id) ?? [])) {
    if (!extents.isUsed(stripe.id)) stripes.remove(stripe);
    else
      for (const [link, token] of tokensOf(stripe).entries())
        garbage.cancel(Math.abs(stripe.holders[link] ?? 0), token);
  }
  const { k, n } = keyList.settings.require('coding');
  for (const id of journaled.keys()) {
    if (stripes.get(id) || !extents.isUsed(id)) continue;
    const waiting = { iv: null, holders: [], draw: -1, sizeBytes: 0, writtenMs: 0 };
    stripes.put({ id, role: Role.pack, owner: 0, k, n, locationKey: world.randomBytes(32), ...waiting });
  }
  extents.markDangling();
}

/** A file that was deleted since took only the extents along that the lost changes had left it. */
function dropExtentsOfDeleted({ inodes, extents }: KeyList, lost: LostChanges): void {
  for (const ino of lost.removedSince)
    if (!inodes.get(ino)) extents.overwrite(ino, [{ start: 0, length: MAX_FILE_BYTES }]);
}

/** Whether its extents overlap, or do not add up to what the inode says that it has. */
function isInconsistent({ extents }: KeyList, { ino, usedBytes, sizeBytes }: Inode, epoch = LIVE): boolean {
  let [sum, end] = [0, 0];
  for (const extent of extents.within(ino, 0, MAX_FILE_BYTES, epoch)) {
    if (extent.start < end) return true;
    [sum, end] = [sum + extent.length, endOf(extent)];
  }
  return sum !== usedBytes || end > sizeBytes;
}

function* lostExtents(from: number, to: number): Generator<Extent> {
  for (let start = from; start < Math.min(to, MAX_LOST_BYTES); start += MAX_EXTENT_BYTES)
    yield { start, length: Math.min(MAX_EXTENT_BYTES, to - start), stripe: LOST, at: 0, pieceKey: null, skipBytes: 0 };
}

function declareLost(keyList: KeyList, tree: TreeMender, inode: Inode): void {
  const { extents, inodes, counters } = keyList;
  const rows = [...extents.within(inode.ino, 0, MAX_FILE_BYTES)];
  if (rows.some(({ stripe }) => stripe !== LOST)) {
    const copy = tree.ensure(counters.ino, constants.S_IFREG, inode);
    for (const row of rows.filter(({ stripe }) => stripe !== LOST)) {
      copy.usedBytes += row.length - extents.overwrite(copy.ino, [row]);
      copy.sizeBytes = Math.max(copy.sizeBytes, endOf(row));
    }
    tree.shelve(copy.ino, `${tree.lastNameOf(inode.ino)}.remains`);
  }
  for (const { start } of rows) extents.versions.remove([inode.ino, start]);
  inode.sizeBytes = inode.usedBytes = Math.max(1, Math.min(inode.sizeBytes, MAX_LOST_BYTES));
  for (const extent of lostExtents(0, inode.sizeBytes)) extents.add(inode.ino, extent);
  inodes.save(inode);
}

/** A snapshot that lacks an extent must not show zeros for it. */
function closeHolesOfSnapshots(keyList: KeyList, ino: number): void {
  const { epochs, inodes, extents } = keyList;
  for (const { epoch } of epochs.snapshots) {
    const inode = inodes.get(ino, epoch);
    if (!inode || !isFile(inode) || !isInconsistent(keyList, inode, epoch)) continue;
    let from = 0;
    for (const { start, length } of [
      ...extents.within(ino, 0, MAX_FILE_BYTES, epoch),
      { start: inode.sizeBytes, length: 0 },
    ]) {
      extents.repoint(
        [],
        [...lostExtents(from, start)].map((extent) => ({ ...extent, ino, born: epoch, died: epoch + 1 })),
      );
      from = Math.max(from, start + length);
    }
  }
}

/** A new file whose own row cannot be made out is still known by its name. */
function standInForNamed({ entries, counters }: KeyList, lost: LostChanges, tree: TreeMender): void {
  const names = lost.hintedNames();
  const countChildren = entries.versions.table.counter('parent = ?');
  const others = new Set([
    ...lost.removedSince,
    ...lost.hintedRemovals(SHAPES.inodes),
    ...names.map(({ parent }) => parent),
  ]);
  for (const { parent, name, ino } of names) {
    const isNew = ino >= lost.firstNewIno && ino <= counters.ino + MAX_NEW_INODES;
    if (isNew && !others.has(ino) && !entries.get(parent, name) && countChildren(ino) === 0)
      tree.ensure(ino, constants.S_IFREG);
  }
}

function findTouched(keyList: KeyList, lost: LostChanges, tree: TreeMender): Set<number> {
  const { inodes, entries, counters } = keyList;
  const touched = new Set(lost.hinted<ExtentRow>(SHAPES.extents).map(({ ino }) => ino));
  for (const row of lost.hinted<InodeRow>(SHAPES.inodes)) {
    const { ino, nlink, mode, sizeBytes } = row;
    const isSane = Object.values(row)
      .slice(0, 9)
      .every((cell) => cell !== null && Number(cell) >= 0);
    if (!isSane || ino > counters.ino + MAX_NEW_INODES || lost.removedSince.has(ino)) continue;
    const known = inodes.get(ino);
    if (known && !lost.changedSince.has(ino) && known.sizeBytes !== sizeBytes) touched.add(ino);
    if (known && nlink === 0) touched.add(ino);
    if (!known && nlink > 0 && ino >= lost.firstNewIno && (isFile(row) || isDirectory(row)))
      tree.ensure(ino, mode & constants.S_IFMT, row);
  }
  for (const ino of lost.hintedRemovals(SHAPES.extents)) touched.add(ino);
  for (const ino of lost.changedSince) if (lost.isBlind && ino < lost.firstNewIno) touched.add(ino);
  for (const ino of touched) if (lost.changedSince.has(ino) && lost.isWrittenAnew(ino)) touched.delete(ino);
  // A file that should be gone may have been replaced by a rename, and must not pass for its successor.
  for (const ino of lost.hintedRemovals(SHAPES.inodes)) touched.add(ino);
  for (const { parent, name, ino } of lost.hintedNames()) {
    const holder = entries.get(parent, name)?.ino ?? ino;
    if (holder !== ino) touched.add(holder);
  }
  return touched;
}

export function mendAfterLostChanges(
  keyList: KeyList,
  lost: LostChanges,
  journaled: JournaledStripes,
  world: World,
): void {
  const { inodes, epochs, state, counters } = keyList;
  const tree = new TreeMender(keyList, world);
  raiseCounters(keyList);
  for (const epoch of lost.hintedRemovals(SHAPES.snapshots)) if (!lost.hasUnread) epochs.forget(epoch);
  dropExtentsOfDeleted(keyList, lost);
  mendStripes(keyList, lost, journaled, world);
  const touched = findTouched(keyList, lost, tree);
  if (lost.hasUnread) standInForNamed(keyList, lost, tree);
  tree.reconnect(lost.hinted<EntryRow>(SHAPES.entries));
  for (const ino of tree.standIns) touched.add(ino);
  for (const row of inodes.versions.table.rows('died = 0')) {
    const inode = inodes.get(row.ino) as Inode;
    if (isFile(inode) && isInconsistent(keyList, inode)) touched.add(row.ino);
  }
  const files = [...touched]
    .flatMap((ino) => inodes.get(ino) ?? [])
    .filter((inode) => isFile(inode) && inode.nlink > 0);
  for (const inode of files) declareLost(keyList, tree, inode);
  for (const ino of new Set([...touched, ...lost.changedSince])) closeHolesOfSnapshots(keyList, ino);

  // What cannot be named is stood for by one lost file, which the user deletes once they have looked.
  const hints = (...shapes: TableShape[]): boolean => lost.hints.some(({ shape }) => shapes.includes(shape));
  const isUnnamed =
    files.length === 0
      ? lost.hasUnread || hints(SHAPES.inodes, SHAPES.entries)
      : lost.hasUndoneMoreThan(new Set(files.map(({ ino }) => ino)));
  if (isUnnamed || lost.isBlind || hints(SHAPES.snapshots, SHAPES.shares, SHAPES.stores)) {
    const notice = tree.ensure(counters.ino, constants.S_IFREG);
    tree.shelve(notice.ino, NOTICE);
    declareLost(keyList, tree, notice);
  }
  tree.countLinks();
  state.set('uncut', 'changes');
  state.set('clean', false);
}

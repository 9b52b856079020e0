import assert from 'node:assert/strict';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before } from 'node:test';
import { shell } from '../support/run-cli.js';
import { DRIVERS } from './caller.js';
import { describeCases } from './cases.js';

const local = mkdtempSync(join(tmpdir(), 'scarfs-'));

/** Times are whole milliseconds, which both drivers keep. */
const MAKE_SOURCE = `
  mkdir -p source/deep/er; cd source
  for index in $(seq 40); do seq $((index * index)) >"deep/file $index"; done
  head -c 2500000 /dev/urandom >large; truncate -s 3M sparse; echo end >>sparse; touch empty
  ln large deep/er/same; ln -s ../large deep/link; ln -s nowhere dangling
  chown 12:34 empty; chmod 4750 empty; chmod 1777 deep/er
  setfattr -n user.note -v text large; setfacl -m u:1001:rw sparse; setfacl -d -m g:1002:rx deep/er
  find . -exec touch -h -d @1500000000.125 {} +`;

/** `same` compares a copy with the source by all that rsync knows, content included. */
const PRELUDE = `
  cd "$1"; LOCAL=$2; SOURCE=$2/source; SCRATCH=$(mktemp -d -p "$2")
  export HOME=$2 XDG_CACHE_HOME=$SCRATCH XDG_CONFIG_HOME=$SCRATCH GIT_CONFIG_NOSYSTEM=1
  export RESTIC_PASSWORD=test RESTIC_REPOSITORY=repository BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK=yes
  same() { rsync -aHAXcni --modify-window=-1 --delete "$SOURCE/" "$1/"; }
  git() { command git -c user.name=test -c user.email=test@example.invalid -c gc.autoDetach=false "$@"; }
`;

function sh(folder, script) {
  return shell(PRELUDE + script, folder, local);
}

/** `work` runs once. `check` must print `expected`, then and after a remount. */
function program(work, check, expected = '') {
  return async (_os, { folder }) => {
    await sh(folder, work);
    return async () => assert.equal(await sh(folder, check), expected);
  };
}

function sqlite(journalMode) {
  return program(
    `sqlite3 db 'PRAGMA journal_mode=${journalMode}; CREATE TABLE t(writer, body); CREATE INDEX i ON t(body)'
     writer() {
       for _ in $(seq 60); do echo "INSERT INTO t VALUES($1, randomblob(1500));"; done |
         sqlite3 -bail -cmd '.timeout 60000' db
     }
     writer 1 & first=$!; writer 2; wait $first`,
    `sqlite3 db 'PRAGMA journal_mode; PRAGMA integrity_check; SELECT count(*) FROM t GROUP BY writer'`,
    `${journalMode}\nok\n60\n60\n`,
  );
}

const FIO = `fio --output="$SCRATCH/report" --aux-path="$SCRATCH" --size=4m --verify=crc32c --verify_fatal=1 $MORE \
  --name=random --rw=randwrite --bsrange=1k-64k --name=mapped --rw=randwrite --ioengine=mmap \
  --name=direct --rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=8 --name=large --rw=write --bs=1m`;

const CASES = {
  'rsync -aHAX copies nothing the second time': program(
    'rsync -aHAX "$SOURCE/" copy/',
    'rsync -aHAXi "$SOURCE/" copy/; same copy',
  ),
  tar: program(
    `tar --xattrs --acls --format=posix -cSf archive.tar -C "$SOURCE" .
     mkdir copy; tar --xattrs --acls -xpf archive.tar -C copy`,
    'tar -df archive.tar -C copy; same copy',
  ),
  'cp -a': program('cp -a "$SOURCE" copy', 'same copy'),
  'git clone, commit, gc and fsck': program(
    `cp -r "$SOURCE" "$SCRATCH/origin"
     (cd "$SCRATCH/origin"; git init -q; git add .; git commit -qm first)
     git clone -q "$SCRATCH/origin" clone; cd clone
     git mv deep moved; echo more >>large; git commit -qam second; git gc -q --prune=now`,
    'cd clone; git fsck --full --strict; git status --porcelain; git log --format=%s',
    'second\nfirst\n',
  ),
  'SQLite with a rollback journal and two writers': sqlite('delete'),
  'SQLite with a write-ahead log and two writers': sqlite('wal'),
  restic: program(
    'restic -q init; (export RESTIC_REPOSITORY=$PWD/repository; cd "$SOURCE"; restic -q backup .)',
    `restic -q check --read-data >&2; restic -q restore latest --target "$SCRATCH/copy" >&2
     diff -r --no-dereference "$SOURCE" "$SCRATCH/copy"`,
  ),
  borg: program(
    'export BORG_REPO=$PWD/repository; borg init -e none; cd "$SOURCE"; borg create ::first .',
    'export BORG_REPO=$PWD/repository; borg check --verify-data; mkdir "$SCRATCH/copy"; cd "$SCRATCH/copy"; borg extract ::first; touch -r "$SOURCE" .; same .',
  ),
  'fio with verification': program(`MORE=; ${FIO}`, `MORE=--verify_only; ${FIO}`),
};

before(() => sh(local, MAKE_SOURCE));
after(() => rmSync(local, { recursive: true }));
for (const driver of DRIVERS) describeCases('programs', driver, CASES);

import assert from 'node:assert/strict';
import * as fs from 'node:fs';
import { shell } from '../support/run-cli.js';
import { describeCases } from './cases.js';

const NAMES = Array.from({ length: 600 }, (_, index) => `${index + 1}`);

/** The names that one listing gives while `change` is done to each. It is cut off if it shows no sign of ending. */
async function listWhile(folder, change) {
  await shell(`cd "$1"; mkdir d; cd d; seq ${NAMES.length} | xargs touch`, folder);
  const listing = fs.opendirSync(`${folder}/d`);
  const listed = [];
  for (let entry = listing.readSync(); entry && listed.length < 2 * NAMES.length; entry = listing.readSync()) {
    listed.push(entry.name);
    change(`${folder}/d/${entry.name}`, listed.length);
  }
  listing.closeSync();
  return listed;
}

const CHANGES = {
  'renamed and renamed back'(path) {
    fs.renameSync(path, `${path}.away`);
    fs.renameSync(`${path}.away`, path);
  },
  'renamed, and the folder listed anew'(path, count) {
    fs.renameSync(path, `${path}.old`);
    if (count % 20 === 0) fs.readdirSync(`${path.slice(0, path.lastIndexOf('/'))}`);
  },
  'moved out and back'(path) {
    const outside = path.replace(/\/d\/(?=[^/]*$)/, '/');
    fs.renameSync(path, outside);
    fs.renameSync(outside, path);
  },
  'removed and made again'(path) {
    fs.unlinkSync(path);
    fs.writeFileSync(path, '');
  },
  'given a second name': (path) => fs.linkSync(path, `${path}+`),
};

describeCases('listing', 'kernel', {
  ...Object.fromEntries(
    Object.entries(CHANGES).map(([name, change]) => [
      `ends though each entry is ${name}`,
      async (_os, { folder }) => assert.deepEqual(await listWhile(folder, change), NAMES),
    ]),
  ),

  async 'shows all that was there when it began, though an older one ends first'(_os, { folder }) {
    let later;
    await listWhile(folder, (_path, count) => {
      if (count !== 100) return;
      fs.writeFileSync(`${folder}/d/new`, '');
      later = fs.opendirSync(`${folder}/d`);
      assert.equal(later.readSync().name, '1');
    });
    const rest = [];
    for await (const { name } of later) rest.push(name);
    assert.deepEqual(rest, [...NAMES.slice(1), 'new']);
  },
});

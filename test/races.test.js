// Calls that race on the same names fail only as they could in a plain folder.
import fs from 'node:fs';
import t from 'tap';
import { mounted, workspace } from './support/mount.js';
import { sized } from './support/size.js';

const RACES = fs.readFileSync(new URL('support/races.py', import.meta.url), 'utf8');
const [ROOTS, MIXED] = ['[0] * 5', '[0, 0, 65534, 65534, 65533]'];

for (const [where, uids, make] of [
  ['a plain folder', MIXED, workspace],
  ['a mount', ROOTS, mounted],
  ['a protected folder', MIXED, (t) => mounted(t, { protect: true })],
]) {
  t.test(`racing calls in ${where}`, async (t) => {
    const w = await make(t);
    for (const seed of sized([1, 2, 3, 4], [1]))
      t.strictSame(await w.py(`${RACES}\nout(race(${uids}, ${sized(8, 2)}, ${seed}))`), [], `seed ${seed}`);
  });
}

t.test('a job that has deleted a file sees the symlink that has taken its name', async (t) => {
  const w = await mounted(t);
  const target = await w.py(`
    other = lambda *call: join([fork(*call)])
    other(write, 'f', 'old', 'a'); read('f'); other(write, 'f', 'more', 'a'); os.unlink('f')
    other(write, 'f', 'new', 'a'); other(os.unlink, 'f'); os.symlink('g', SRC + '/f'); out(os.readlink('f'))`);
  t.equal(target, 'g');
});

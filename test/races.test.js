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

t.test('a file that is replaced again and again can always be changed by its name', async (t) => {
  const w = await mounted(t, { protect: true });
  const outcomes = await w.py(`
    write('f', ''); end = time.time() + 1.5
    def again(change, *args):
        while time.time() < end: change('f', *args)
    changes = [(os.chmod, 0o644), (os.utime,), (os.truncate, 1), (os.setxattr, 'user.a', b'1')]
    changers = [fork(again, *change) for change in changes]
    again(lambda name: (write('t', ''), os.rename('t', name)))
    out([os.waitpid(pid, 0)[1] for pid in changers])`);
  t.strictSame(outcomes, [0, 0, 0, 0]);
});

// Calls that race on the same names fail only as they could in a plain folder.
import fs from 'node:fs';
import t from 'tap';
import { mounted, workspace } from '../support/mount.js';
import { sized } from '../support/size.js';

const RACES = fs.readFileSync(new URL('../support/races.py', import.meta.url), 'utf8');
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

t.test('a descriptor that has gone on in another file changes the mode and times of that', async (t) => {
  const w = await mounted(t, { protect: true });
  const found = await w.py(`
    write('f', 'old'); fd = os.open('f', os.O_WRONLY | os.O_APPEND); os.write(fd, b'1')
    subprocess.run('sed -i s/old/new/ f', shell=True, check=True); os.write(fd, b'2')
    codes = [code(os.fchmod, fd, 0o600), code(os.utime, fd, (5, 5)), code(os.setxattr, fd, 'user.a', b'1')]
    codes += [code(os.getxattr, fd, 'user.a'), code(os.listxattr, fd), code(os.fstatvfs, fd), code(os.removexattr, fd, 'user.a')]
    out([codes, read('f'), [[info.st_mode & 0o777, info.st_mtime] for info in (os.stat('f'), os.fstat(fd))]])`);
  t.strictSame(found, [Array(7).fill('ok'), 'new12', Array(2).fill([0o600, 5])]);
});

t.test('its /dev/stdout leads to that file too, whatever has the name by then', async (t) => {
  const w = await mounted(t, { protect: true });
  const found = await w.py(`
    write('f', 'old'); fd = os.open('f', os.O_WRONLY | os.O_APPEND); os.write(fd, b'1')
    subprocess.run('sed -i s/old/new/ f; mv f g; printf other > f', shell=True, check=True)
    subprocess.run('printf 2 >> /dev/stdout', shell=True, check=True, stdout=fd)
    out([read('f'), read('g'), read('/proc/self/fd/%d' % fd)])`);
  t.strictSame(found, ['other', 'new12', 'new12']);
});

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

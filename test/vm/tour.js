// Runs in the guest: each part of livefs that makes system calls of its own, once.
import t from 'tap';
import { JOBS, PRELUDE, SURVEY } from '../support/everyday.js';
import { IDIOMS, linesByAppender, underAppenders } from '../support/idioms.js';
import { mounted } from '../support/mount.js';

const w = await mounted(t, { protect: true, args: ['--atomic', '*.json'] });

for (const name of [
  'a shared map',
  'cp, mv and links',
  'dd, truncate and fallocate',
  'another user',
  'sqlite3, with writers in WAL mode',
  'flock around a counter',
  "Python's ways to save",
])
  t.test(`as in a plain folder: ${name}`, async (t) => {
    const script = `cd $(mktemp -d -p .); chmod 755 .; ${PRELUDE}${JOBS[name]}\n${SURVEY}`;
    t.equal(await w.sh(script), await w.sh(script, { cwd: w.dir }));
  });

t.test('appends are carried', async (t) => {
  const { stdout: lines } = await w.try(
    underAppenders(Object.values(IDIOMS).slice(0, 4), { file: 'f', appenders: ['A'], lines: 50 }),
  );
  t.same(linesByAppender(lines), { A: Array.from({ length: 50 }, (_, index) => index + 1) });
});

t.test('a rewrite, a view, undo and publishing, across a reload and a kill', async (t) => {
  const script = `
    printf 'b\\na\\n' > a.json; sort a.json > a.json; cat a.json@line/1
    exec 3>> held; flock 3; echo 1 >> .livefs/counters/n_total
    livefs reload .; kill -9 $(awk '/^pid/ { print $2 }' .livefs/self/status)
    echo kept >&3; cat held; flock -n $SRC/held true || echo locked
    livefs undo a.json > /dev/null; head -1 a.json; grep ^n_total .livefs/metrics`;
  t.equal(await w.sh(script), 'a\nkept\nlocked\nb\nn_total 1\n');
});

import t from 'tap';
import { Programs } from '../../dist/vfs/programs.js';
import { AS_NOBODY, mounted } from '../support/mount.js';

const sum = (rows, field) => rows.reduce((total, row) => total + row[field], 0);

t.test('self/programs names who used a folder, after they have ended', async (t) => {
  const w = await mounted(t, { protect: true, args: ['--no-kernel-passthrough'] });
  w.put('data', 'x'.repeat(5000));
  const pid = await w.py(`
    import threading
    threads = [threading.Thread(target=lambda: [open('data').close() for _ in range(50)]) for _ in range(4)]
    for thread in threads: thread.start(); thread.join()
    out(os.getpid())`);
  await w.sh(`head -c 3000 /dev/zero >> log; ${AS_NOBODY.join(' ')} wc -l data`);
  const rows = await w.report('programs');
  const of = (command) => rows.filter((row) => row.command === command);
  t.match(rows[0], { command: 'python3', pid, uid: 0, opens: 200 }, 'threads count for their process');
  t.ok(rows[0].calls >= 200 && rows[0].per_second > 0);
  t.equal(sum(of('head'), 'written'), 3000, "bytes are the writer's, though its shell opened the file");
  t.match(of('wc'), [{ uid: 65534, opens: 1, read: 5000 }]);
  const theirs = await w.sh(`${AS_NOBODY.join(' ')} cat .livefs/self/programs`);
  t.match(theirs, /^COMMAND +PID +UID +CALLS +PER_SECOND +OPENS +READ +WRITTEN\n(\S+ +\d+ +65534 .*\n)+$/);

  await w.sh('for n in $(seq 300); do cksum data; done');
  const many = await w.report('programs');
  const short = many.filter(({ command }) => command === 'cksum');
  t.equal(sum(short, 'opens'), 300);
  t.ok(many.length < 110 && short.some(({ pid }) => pid === null), 'many short processes are added up');
});

t.test('it keeps one minute', async (t) => {
  const [programs, me] = [new Programs(), { uid: 1, pid: process.pid }];
  for (const ago of [200, 61, 58, 30, 0]) programs.called(me, performance.now() - ago * 1000);
  t.match(programs.report(), [{ pid: process.pid, calls: 3, recentCalls: 1 }]);
  t.same(programs.report(2), []);
});

// Servers that neither answer nor end.
import t from 'tap';
import { ROOT } from '../support/mount.js';
import { kept } from '../support/restart.js';
import { sleep } from '../support/run.js';

// They mostly wait.
t.jobs = 5;

const spinnable = (t) =>
  kept(t, { protect: true, wrap: ['env', `NODE_OPTIONS=--require ${ROOT}/test/support/spin.cjs`] });

/**
 * Python that appends before and after `hang`. It gives the outcome of that, the file, the restarts, and whether the server
 * went in time: within 12 s, which leaves three for the next to start, or on a busy machine once it had spun enough to tell.
 */
const around = (hang) => `
    fd, pid, seen = os.open('log', os.O_WRONLY | os.O_APPEND | os.O_CREAT), server(), []
    def sample():
        while True:
            try: ticks = read(f'/proc/{pid}/task/{pid}/stat').rsplit(')')[-1].split()[11:13]
            except OSError: return
            seen.append((time.monotonic(), sum(map(int, ticks)) / 100))
            time.sleep(0.1)
    os.write(fd, b'before\\n')
    threading.Thread(target=sample, daemon=True).start()
    until(lambda: seen)
    outcome = ${hang}
    time.sleep(0.5)
    os.write(fd, b'after\\n')
    waited, spun = (last - first for first, last in zip(seen[0], seen[-1]))
    out([outcome, read('log'), report('status')['restarts'], waited < 12 or 2 < spun < 4.5])`;
const writing = (word) => around(`code(os.write, fd, b'${word}\\n')`);

t.test('a stopped server is replaced within 15 s', async (t) => {
  const w = await kept(t, { protect: true });
  t.same(await w.across(around('os.kill(server(), signal.SIGSTOP)')), [null, 'before\nafter\n', 1, true]);
  t.match(w.log().join('\n'), /the server is stopped/);
});

t.test('so is a spinning one', async (t) => {
  const w = await spinnable(t);
  t.same(await w.across(writing('spin later')), ['ok', 'before\nspin later\nafter\n', 1, true]);
  t.match(w.log().join('\n'), /the server is spinning/);
});

t.test('the call that made it spin fails, and does not hang the next', async (t) => {
  const w = await spinnable(t);
  t.same(await w.across(writing('spin now')), ['EIO', 'before\nafter\n', 1, true]);
  t.match(await w.reasons(), /spinning with this call under way/);
});

t.test('a slow one is left alone', async (t) => {
  const w = await spinnable(t);
  t.match(await w.across(writing('be slow')), ['ok', 'before\nbe slow\nafter\n', 0]);
});

t.test('so is one that was frozen with its keeper, and wakes after it', async (t) => {
  const w = await kept(t);
  const { pid, keeper } = await w.report('status');
  for (const each of [pid, keeper]) process.kill(each, 'SIGSTOP');
  await sleep(12_000);
  process.kill(keeper, 'SIGCONT');
  await sleep(1500);
  process.kill(pid, 'SIGCONT');
  t.match(await w.report('status'), { pid, restarts: 0 });
});

if (process.env.THOROUGH)
  t.test('when every server spins, waiting calls fail, and then the mount is given up', async (t) => {
    const w = await spinnable(t);
    await w.sh('echo 1 > f');
    const follower = w.bg('cat f@follow', { timeout: 120_000 });
    await sleep(1000);
    await w.sh('touch $DIR/spin');
    t.match(await follower.done, { status: 1, stderr: /Input\/output error/ });
    t.equal((await w.server.done).status, 1);
    t.match(w.log().at(-1), /gave up and unmounted: 4 servers in a row were spinning/);
  });

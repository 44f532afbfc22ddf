import t from 'tap';
import { nodeProgram } from '../support/apps.js';
import { mounted } from '../support/mount.js';
import { sleep } from '../support/run.js';
import { sized } from '../support/size.js';

async function following(w, path, first) {
  const job = w.bg(`exec 3< ${path}@follow; echo open >&2; exec cat <&3`);
  await job.shows('open');
  if (first) await job.shows(first);
  return job;
}

for (const [where, options] of Object.entries({
  'on a mount': { source: false },
  ...sized({ 'under protect': { protect: true }, 'with fuse-native': { source: false, driver: 'fuse-native' } }, {}),
}))
  t.test(`@follow gives each change, ${where}`, async (t) => {
    const w = await mounted(t, options);
    w.cwd = w.env.STATS;
    await w.sh('echo 10 > values/t; echo 1 >> counters/c; echo old >> streams/s');
    const jobs = await Promise.all(
      ['values/t', 'series/t', 'counters/c', 'streams/s'].map((path) => following(w, path)),
    );
    await w.sh(`
      for n in 9 9 12345; do echo $n > values/t; cat values/t; done; printf 7 > values/.new; mv values/.new values/t
      rm values/t; echo 6 > values/t; echo 2 >> counters/c; echo 4 >> counters/c; printf 'a\\nb' >> streams/s; echo c >> streams/s`);
    const wanted = ['10\n9\n12345\n7\n6\n', 't 10\nt 9\nt 12345\nt 7\nt 6\n', '1\n3\n7\n', 'a\nbc\n'];
    await Promise.all(jobs.map((job, at) => job.shows(wanted[at].slice(-3))));
    t.same(
      jobs.map(({ stdout }) => stdout),
      wanted,
    );
    for (const job of jobs) t.match(await job.kill('SIGINT'), { signal: 'SIGINT' });
    for (const name of ['values/none', 'self/.unmount', 'values'])
      t.match(await w.try(`cat ${name}@follow`), { status: 1 });
    t.equal(
      await w.sh('echo 1 > values/u,a=b; echo 2 > values/u,a=b@follow; sort series/u'),
      'u{a="b"} 1\nu{a="b@follow"} 2\n',
    );
  });

t.test("a program's files are followed, through a reload and a crash", async (t) => {
  const w = await mounted(t, { protect: true });
  w.cwd = w.env.STATS;
  const app = nodeProgram(w);
  await app.do(`
    await join({ name: 'shop', instance: 2, registry }); globalThis.n = 1; globalThis.calls = 0; depth.set(1);
    fs.file('queue/n', () => { if (n < 0) throw new Error('unplugged'); return n });
    fs.file('counted', () => ++calls);
    fs.dir('d', { list: () => ['x'], read: () => Math.abs(n) })`);
  await w.sh('echo 1 > values/t');
  const paths = ['shop/2/queue/n', 'shop/2/d/x', 'series/depth', 'values/t'];
  const jobs = await Promise.all(paths.map((path) => following(w, path, '1\n')));
  const idle = w.bg('exec 3< shop/2/counted@follow; echo open; sleep 600');
  await idle.shows('open');
  const step = async (n) => {
    await app.do(`depth.set(n = ${n})`);
    await w.sh(`echo ${n} > values/t`);
    await Promise.all(jobs.map((job) => job.shows(`${n}\n`)));
  };
  await step(2);
  await app.do(`n = -2; fs.notify('queue/n')`);
  await sleep(200);
  t.match(await w.reasons(), 'unplugged');
  t.equal(await app.do('return calls'), 1, 'a follower that does not read costs nothing');
  await step(3);
  await w.sh('livefs reload $MNT');
  await step(4);
  process.kill((await w.report('status')).pid, 'SIGKILL');
  await step(5);
  t.same(
    jobs.map(({ stdout }) => stdout.replace(/.* /g, '')),
    Array(4).fill('1\n2\n3\n4\n5\n'),
  );
  await app.do('await fs.detach()');
  t.match(await jobs[0].done, { status: 0 }, 'it ends with its folder');
});

t.test('poll() works, and a slow reader gets the latest', async (t) => {
  const w = await mounted(t, { source: false });
  const seen = await w.py(`
    import select
    write('values/t', '1'); fd = os.open('values/t@follow', os.O_RDONLY | os.O_NONBLOCK)
    ready = lambda wait: bool(select.select([fd], [], [], wait)[0])
    seen = [os.read(fd, 9).decode(), code(os.read, fd, 9), ready(0)]
    for n in range(100): write('values/t', str(n) * 5000)
    write('values/t', 'end'); text = b''
    while ready(0.2): text += os.read(fd, 1 << 20)
    out(seen + [len(text) < 100000, text[-5:].decode()])`);
  t.same(seen, ['1\n', 'EAGAIN', false, true, '\nend\n']);
});

t.test('tail -f shows each value, and nobody else sees the file grow', async (t) => {
  const w = await mounted(t, { protect: true });
  w.cwd = w.env.STATS;
  await w.sh('echo 10 > values/t; echo 1 >> counters/c');
  const tails = ['-f values/t', '-n +1 --follow=name values/t', '-qF counters/c'].map((words) =>
    w.bg(`exec tail -s 0.1 ${words}`),
  );
  await Promise.all(tails.map((tail) => tail.shows('1')));
  await sleep(400);
  const shown = await w.sh(`
    exec 3< values/t; read -r first <&3
    for n in 9 12345 7; do echo $n > values/t; echo 1 >> counters/c; done; sleep 0.3
    stat -c %s counters/c; cat - values/t <&3; tail -1 values/t; livefs reload $MNT; echo 17 > values/t; echo 5 >> counters/c`);
  t.equal(shown, '2\n7\n7\n');
  const wanted = ['10\n9\n12345\n7\n17\n', '10\n9\n12345\n7\n17\n', '1\n2\n3\n4\n9\n'];
  await Promise.all(tails.map((tail, at) => tail.shows(wanted[at].slice(-3))));
  t.same(
    tails.map(({ stdout, stderr }) => stdout + stderr),
    wanted,
  );
});

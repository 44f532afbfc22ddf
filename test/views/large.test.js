import t from 'tap';
import { memoryOf, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';

const MB = 1e6;
const scanned = (w) => w.metric('livefs_line_scanned_bytes_total');

// The others run during its half minute.
t.jobs = 2;

t.test('a rewrite that stays open for 30 s is logged', async (t) => {
  const w = await mounted(t);
  w.put('output', 'old\n');
  const started = Date.now();
  w.bg('exec sleep 50 > output');
  await w.server.shows('use --in-place', 45_000);
  t.ok(Date.now() - started >= 30_000);
  t.match(w.server.stderr, '"path":"output"');
});

t.test('huge files and lines read in bounded memory', async (t) => {
  const w = await mounted(t);
  await w.sh(
    'echo first > f; truncate -s 600000005 f; echo >> f; truncate -s 4400000000 f; printf "\\nfourth\\nlast\\n" >> f',
    { cwd: w.src },
  );
  t.equal(
    await w.sh('cat f@line/-1 f@line/-2; seq 5000000 > $SRC/g; cat g@part/2of3 | wc -c'),
    'last\nfourth\n12962968\n',
  );
  t.ok((await scanned(w)) < 1 * MB, 'neither the end nor a part needs a scan');

  const waiting = w.bg('exec cat f@line/4');
  await eventually(async () => (await scanned(w)) > 10 * MB);
  t.equal((await waiting.kill('SIGINT')).signal, 'SIGINT');
  t.ok((await scanned(w)) < 4400 * MB, 'stats answer during a scan, and Ctrl-C ends it');

  t.equal(await w.sh('cat f@line/4 f@line/count; cat f@line/2 | wc -c'), 'fourth\n5\n600000000\n');
  t.ok((await w.metric('livefs_line_index_bytes')) < 1 * MB);
  const before = await scanned(w);
  t.equal(await w.sh('echo sixth >> f; cat f@line/6; echo seventh >> $SRC/f; cat f@line/count'), 'sixth\n7\n');
  t.ok((await scanned(w)) - before < 2 * MB, 'after an append, only the end is scanned');
  t.match((await w.try('cat f@line/2:1')).stderr, /File too large/);
  t.ok(memoryOf(w.pid, 'VmHWM') < 150 * MB, `peak memory ${memoryOf(w.pid, 'VmHWM')}`);
});

t.test('a rewrite of 2 GB takes bounded memory, and other requests go on', { timeout: 200_000 }, async (t) => {
  const w = await mounted(t);
  await w.sh('truncate -s 2G f; echo small > g');
  const rewrite = w.bg('dd if=f of=f bs=1M status=none; stat -c %s f', { timeout: 180_000 });
  const states = new Set();
  while (rewrite.running) {
    for (const { state } of await w.report('rewrites')) states.add(state);
    await w.sh('ls -l > /dev/null; echo other > g');
  }
  t.equal(rewrite.stdout, `${2 ** 31}\n`);
  t.ok(states.has('staged'));
  t.ok(memoryOf(w.pid, 'VmHWM') < 200 * MB, `peak memory ${memoryOf(w.pid, 'VmHWM')}`);
});

import t from 'tap';
import { nodeProgram } from '../support/apps.js';
import { mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';

t.test('livefs top', async (t) => {
  const w = await mounted(t);
  await w.sh(
    `cd .livefs; for i in $(seq 40); do echo $i > values/v$i; done; echo 1 > "values/a,x=$(printf '\\033[31m\\a')日本語$(seq -s '' 60)"`,
  );
  w.bg(`exec 3> held; flock 3; while sleep 0.05; do echo $RANDOM > .livefs/values/b; done`);
  const tmux = (command) => w.sh(`tmux -u -S $DIR/tmux -f /dev/null ${command}`, { cwd: w.dir });
  w.beforeRemoval.unshift(() => tmux('kill-server || true'));
  const screen = async (pattern, flags = '') =>
    eventually(
      async () => ((text) => pattern.test(text) && text)(await tmux(`capture-pane -p ${flags}`)),
      String(pattern),
    );

  await tmux(
    `new-session -d -x 80 -y 24 'livefs top $MNT --interval 100ms; echo ended $?; NO_COLOR=1 sh -c "read x; livefs top $MNT"'`,
  );
  const lines = (await screen(/^b .*[▂-█]/m)).trimEnd().split('\n');
  t.equal(lines.length, 24);
  t.match(lines[0], /^livefs .* q quits$/, 'nothing has scrolled or wrapped');
  t.match(lines.join('\n'), /^VALUES \(\d+ of 42\)[^]*^OPERATIONS[^]*^HOT FILES[^]*^LOCKS.*\nheld +flock +held/m);
  t.match(lines.join('\n'), /^a\{x="\\x1b\[31m\\x07日本語\d+… +1 /m, 'control characters are text');
  t.ok((await tmux('capture-pane -p -e')).includes('\x1b['), 'it has colour');

  await tmux('send-keys Down Down');
  t.match(await screen(/^VALUES \(3-\d+ of 42\)/m), /^VALUES.*\nv1 /m, 'it scrolls');
  await tmux('send-keys End');
  t.match(await screen(/^VALUES \(\d+-42 of 42\)/m), /^v9 /m);
  await tmux('send-keys Home');

  await tmux('resize-window -x 120 -y 40');
  t.equal((await screen(/^VALUES.{105,}TREND$/m)).trimEnd().split('\n').length, 40, 'it follows a resize');
  await tmux('resize-window -x 30 -y 8');
  t.match(await screen(/^VALUES.{21}NOW$/m), /^livefs /);
  await tmux('resize-window -x 80 -y 24 \\; send-keys q');
  t.notMatch(await screen(/ended 0/), 'VALUES', 'q restores the screen');
  await tmux('send-keys Enter');
  t.notMatch(await screen(/LOCKS/, '-e'), '\x1b', 'NO_COLOR');

  const piped = await w.sh('livefs top $MNT | cat');
  t.match(piped, /^v40 +40$/m);
  t.notMatch(piped.replaceAll('\n', ''), /\p{Cc}/u);
});

t.test('livefs top on a folder, with --match, and without itself', async (t) => {
  const w = await mounted(t, { protect: true });
  const top = async (args) =>
    (await w.sh(`livefs top ${args}`, { cwd: w.dir })).replace(/^livefs .*\n/, '').replace(/ +/g, ' ');
  const before = await top('$MNT');
  t.notMatch(before, /VALUES|ATTACHED|LOCKS|metrics|\.json|livefs top/, 'no empty section, and none of its own reads');
  const operations = (text) => /^OPERATIONS[^]*?\n\n/m.exec(text)?.[0];
  t.equal(operations(await top('$STATS')), operations(before));

  const [one, two] = [nodeProgram(w), nodeProgram(w)];
  for (const [instance, app] of [one, two].entries())
    await app.do(`
      const wait = new prom.Histogram({ name: 'wait', help: 'W.', buckets: [1, 2, 4] });
      for (let n = 0; n < 100; n++) wait.observe(n < 80 ? 0.5 : 3);
      await join({ name: 'shop', instance: ${instance}, registry, debug: true }); jobs.inc(${instance + 1});
      fs.file('queue/depth', () => 7); fs.file('level', () => 'info'); fs.file('hangs', () => new Promise(() => {}))`);
  await w.sh('mkdir logs; echo a > logs/a; echo b > b; cd $STATS; echo 5 > values/v; echo 2 >> counters/c_total');
  t.match(
    await top('$MNT'),
    /^HISTOGRAMS COUNT P50 P99\nwait\{app="shop"\} 200 0.625 3.9\n[^]*^PROGRAMS[^]*^mkdir \d+ /m,
  );
  const worker = await top('$STATS/shop/1');
  t.match(worker, /^hangs \(no answer\)\njobs_total\{app="shop"\} 2\nlevel info\nqueue\/depth 7\n\n[^]*^shop\/1 up/m);
  t.notMatch(worker, /shop\/0|c_total|OPERATIONS|stack|runtime/);
  t.equal(
    await top(`$STATS/shop --match depth --match 'jobs_*'`),
    '\nVALUES NOW\n0/queue/depth 7\n1/queue/depth 7\ndepth{app="shop",worker="0"} 0\ndepth{app="shop",worker="1"} 0\njobs_total{app="shop"} 3\n',
  );
  t.match(await top('$STATS/values'), /^\nVALUES NOW\nv 5\n/);
  await w.sh('echo 0.2 >> $STATS/histograms/h');
  t.match(await top('$STATS/histograms'), /^\nHISTOGRAMS COUNT P50 P99\nh 1 0.175 0.24[89]\n/);
  t.match(await top('$STATS/host'), /^memory total_bytes \d+$/m);
  t.match(await top('$MNT/logs'), /^\nHOT FILES .*\nlogs\/a 1 .*\n$/);
  t.equal(await top('$MNT --match nothing'), '\nnothing to show\n');
  for (const [args, status, stderr] of [
    ['$DIR', 1, /not mounted/],
    ['$MNT/b', 1, /is it a folder/],
    [`$MNT --match ''`, 2, /--match/],
  ])
    t.match(await w.try(`livefs top ${args}`), { status, stderr }, args);
});

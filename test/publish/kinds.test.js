// Gauges, histograms, commands' metrics, and values whose command has failed.
import { Histogram } from 'prom-client';
import t from 'tap';
import { bothFormats, nodeProgram, samples, validate } from '../support/apps.js';
import { AS_NOBODY, mounted, ROOT, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';
import { sized } from '../support/size.js';

async function stats(t, { args = [], config, ...options } = {}) {
  const before = (w) => w.put('../c.yaml', config ?? '');
  const all = ['--metrics', '0', '--config', 'c.yaml', ...args];
  const w = await mounted(t, { source: options.protect === true, before, args: all, ...options });
  w.cwd = w.env.STATS;
  return w;
}

for (const [where, options] of Object.entries({
  'under protect': { protect: true },
  ...sized({ 'with fuse-native': { driver: 'fuse-native' } }, {}),
}))
  t.test(`gauges and histograms, ${where}`, async (t) => {
    const w = await stats(t, { ...options, config: 'buckets: { "*_bytes": [-1, 10, .inf] }' });
    await w.sh(`
      echo 5 > gauges/busy,pool=a; echo +1 >> gauges/busy,pool=a; echo -7.5 >> gauges/busy,pool=a
      echo 9 > gauges/set; echo -2 > gauges/set; touch gauges/zero; echo 1 > values/v; echo 2 > values/v
      for n in 1 2 3 4; do (for ((i = 0; i < 50; i++)); do
        echo +2 >> gauges/sum; echo -1 >> gauges/sum; echo 0.2 >> histograms/wait_seconds; done) & done; wait
      echo 99 >> histograms/size_bytes,q=a; printf '%s\\n' -3 10 > histograms/size_bytes,q=a; printf 11 >> histograms/size_bytes,q=a`);
    t.equal(await w.metric('livefs_publication_errors_total'), 0);
    for (const wrong of [
      'x >> gauges/set',
      'NaN >> gauges/set',
      '+Inf >> histograms/wait_seconds',
      '1,5 >> histograms/wait_seconds',
    ])
      t.match(await w.try(`echo ${wrong}`), { status: 1, stderr: /Invalid argument/ }, wrong);
    t.same(await samples(w, /^(busy|set|sum|zero|size)/), [
      'busy{pool="a"} -1.5',
      'set -2',
      'size_bytes_bucket{q="a",le="+Inf"} 3',
      'size_bytes_bucket{q="a",le="-1"} 1',
      'size_bytes_bucket{q="a",le="10"} 2',
      'size_bytes_count{q="a"} 3',
      'size_bytes_sum{q="a"} 18',
      'sum 200',
      'zero 0',
    ]);
    const theirs = new Histogram({ name: 'wait_seconds', help: 'W.', registers: [] });
    for (let count = 0; count < 200; count++) theirs.observe(0.2);
    const lineOf = ({ metricName, labels: { le }, value }) =>
      `${metricName}${le ? `{le="${le}"}` : ''} ${Math.round(value)}`;
    t.same(await samples(w, /^wait/), (await theirs.get()).values.map(lineOf).sort(), "prom-client's buckets");
    t.match(await validate(await bothFormats(w)), { wait_seconds: 'histogram', busy: 'gauge' });
    t.equal(await w.sh('cat histograms/size*'), 'le=-1 1\nle=10 2\nle=+Inf 3\nsum 18\ncount 3\n');
  });

t.test('they have state, expiry and limits', async (t) => {
  const w = workspace(t);
  const mount = (...args) =>
    serve(w, { source: false, args: ['--metrics', '0', '--state', `${w.dir}/state`, '--restart', ...args] });
  await mount('--buckets', 'h=1,2');
  await w.sh(`
    exec 3>> histograms/h 4>> gauges/g; echo 1 >&3; echo -1 >&4; printf 2 >&3; livefs reload .
    echo >&3; echo -1 >&4; kill -9 $(awk '/^pid/ { print $2 }' self/status); echo 3 >&3; echo -1 >&4
    cp histograms/h histograms/copy; echo 1 >> histograms/x,le=1`);
  t.match(await w.reasons(), "the label le is the histogram's own");
  t.match(await w.try('sed s/count.3/count\\ 9/ histograms/h | dd of=histograms/copy'), { status: 1 });
  await w.server.stop();
  await mount('--buckets', 'h=1,2', '--buckets', 'copy=5', '--max-series', '20', '--expire', 'gauges/brief=200ms');
  const kept = 'le=1 1\nle=2 2\nle=+Inf 3\nsum 6\ncount 3\n';
  t.equal(await w.sh('cat gauges/g histograms/h histograms/copy'), `-3\n${kept}${kept}`);
  t.equal(await w.sh('echo 4 >> histograms/copy; head -1 histograms/copy'), 'le=5 1\n', 'new buckets start afresh');
  t.match(await w.try('echo 1 >> histograms/more'), { stderr: /No space/ });
  await w.sh('echo 1 > gauges/brief; while [ -e gauges/brief ]; do sleep 0.1; done');
  for (const bounds of ['2,1', '', 'x', '1,1'])
    t.match(await w.try(`livefs mount $DIR/m --buckets h=${bounds}`), { status: 2, stderr: /rising numbers/ });
});

t.test('a program or a config may take their names', async (t) => {
  const w = await stats(t, { config: 'files: { histograms/a: { exec: [echo, mine] } }' });
  const app = nodeProgram(w);
  await app.do('0');
  await w.sh('echo 1 > gauges/g');
  await app.do(`await join({ name: 'gauges' }); fs.file('a', () => 2)`);
  t.equal(await w.sh('cat gauges/a histograms/a; ls gauges; cat series/g'), '2\nmine\na\ng 1\n');
  await app.do('await fs.detach()');
  t.equal(await w.sh('cat gauges/g'), '1\n');
});

t.test('a value whose command fails keeps its series and its time, and is marked', async (t) => {
  const w = workspace(t);
  const mount = () => serve(w, { source: false, args: ['--metrics', '0', '--state', `${w.dir}/state`] });
  const now = () => samples(w, /^(free|livefs_publication_(error|update\w+)\{.*free)/);
  const marked = 'livefs_publication_error{line="1",path="values/free"} 1';
  await mount();
  for (const folder of ['values', 'gauges'])
    for (const failure of [
      'false > $f',
      'echo "$(false)" > $f',
      ...(folder === 'values' ? ['false > $f.tmp; mv $f.tmp $f'] : []),
    ]) {
      await w.sh(`rm -f {values,gauges}/free; echo 7 > ${folder}/free`);
      const [number, time] = await now();
      await w.try(`sleep 0.01; f=${folder}/free; ${failure}; ${failure}`);
      t.same(await now(), [number, marked.replace('values', folder), time], `${folder}: ${failure}`);
    }
  await w.sh('rm gauges/free; echo 7 > values/free; : > values/free; : > values/heartbeat; echo text > values/note');
  const before = await now();
  await w.server.stop();
  await mount();
  t.same([await now(), await w.sh('cat values/free')], [before, ''], 'after a remount too');
  t.same(await samples(w, /^livefs_publication_error\{/), [marked], 'what never was a number is no error');
  await w.sh('echo N/A > values/free; echo N/A > values/free');
  t.match(await now(), [marked, /timestamp/]);
  await w.sh('echo 8 > values/free');
  t.match(await now(), ['free 8', /timestamp/]);
});

t.test("metric: exports a command's number, or an error while it has none", async (t) => {
  const config = `files:
    room: { exec: [sh, sensor], metric: 'room_celsius,room=hall', timeout: 2500ms }
    runs: { exec: [sh, -c, 'echo >> runs; wc -l < runs'], metric: runs_total, cache: 1h }`;
  const w = await stats(t, { config, protect: true });
  const after = (script) =>
    w.sh(`echo '${script}' > $DIR/sensor`).then(() => samples(w, /^(room|livefs_command.*room)/));
  const good = (value) => ['livefs_command_error{path="room"} 0', `room_celsius{room="hall"} ${value}`];
  const bad = ['livefs_command_error{path="room"} 1'];
  t.same(await after('echo 21.5'), good(21.5));
  for (const script of ['echo unplugged >&2; exit 1', 'echo 21,5', 'true']) t.same(await after(script), bad, script);
  t.match(await w.reasons(), /room_celsius.* is not exported: .*unplugged/);
  t.equal(
    await w.sh('echo "echo 22" > $DIR/sensor; cat series/room_celsius room'),
    'room_celsius{room="hall"} 22\n22\n',
  );
  t.same(await after('sleep 60'), good(22), 'a scrape does not wait for a slow one');
  await eventually(async () => /no answer/.test(await w.reasons()));
  await w.sh('echo "echo 23" > $DIR/sensor; livefs reload $MNT');
  t.same(await after('echo 23'), good(23));
  t.match(await w.sh('cat metrics'), '# TYPE runs_total counter\nruns_total 2\n', 'cache holds for scrapes');
  w.put('../c.yaml', 'files: { a: { exec: [x], metric: 1st } }');
  t.match(await w.try('livefs mount $DIR/m --config $DIR/c.yaml'), {
    status: 2,
    stderr: /files.a.metric: "1st" is not/,
  });
});

t.test('a refused writer is told why, and so is one who asks for history', async (t) => {
  const w = await stats(t, { protect: true });
  const asNobody = (script) => w.try(`${AS_NOBODY.join(' ')} sh -c '${script}'`);
  await w.sh(
    'echo 1 >> counters/x; mkdir counters/mine; echo 1 >> counters/mine/shared; chmod 666 counters/mine/shared',
  );
  await asNobody(
    'cat counters/x; ls -lR counters; test -w counters/x; echo 1 >> counters/mine/shared; cat counters/mine/y',
  );
  t.same(await w.report('errors'), []);
  await w.bg('exec 3>> counters/held; echo open; sleep 600').shows('open');
  for (const name of ['x', 'held', 'mine/y'])
    t.match(await asNobody(`echo 1 >> counters/${name}`), { stderr: /denied/ });
  const errors = JSON.parse((await asNobody('cat self/errors.json')).stdout);
  t.same(
    [...new Set(errors.map(({ path }) => path))],
    ['x', 'held', 'mine/y'].map((name) => `.livefs/counters/${name}`),
  );
  t.match(errors[0], { code: 'EACCES', reason: /belongs to uid 0 and has mode 644/ });
  for (const command of ['history', 'undo'])
    t.match(await w.try(`livefs ${command} counters/x`), { status: 1, stderr: /keeps no versions.*@past/ });
});

t.test('a saved state with each of these kinds opens', async (t) => {
  const fixture = `${ROOT}/test/fixtures/state-kinds-1`;
  const before = (w) => w.sh(`mkdir -m 700 state; cp ${fixture}/state state`);
  const w = await mounted(t, {
    before,
    args: ['--metrics', '0', '--state', 'state', '--config', `${fixture}/config.yaml`],
  });
  t.same(await samples(w, /^(?!#|livefs_).|^livefs_(job_last_exit|log_lines|publication_error\{)/), [
    'busy -2',
    'free 7',
    'livefs_job_last_exit_code{name="nightly"} 1',
    'livefs_log_lines_total{path="app.log"} 1',
    'livefs_publication_error{line="1",path="values/free"} 1',
    'took_bucket{code="200",le="+Inf"} 1',
    'took_bucket{code="200",le="1"} 0',
    'took_count{code="200"} 1',
    'took_sum{code="200"} 3',
    'wait_bucket{le="+Inf"} 1',
    'wait_bucket{le="1"} 1',
    'wait_count 1',
    'wait_sum 0.5',
  ]);
});

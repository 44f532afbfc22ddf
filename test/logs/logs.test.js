import fs from 'node:fs';
import t from 'tap';
import { loadConfig } from '../../dist/server/config.js';
import { bothFormats, expectSamples, samples, validate } from '../support/apps.js';
import { AS_NOBODY, mounted, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const REQUESTS = { match: 'status=(?<code>\\d+)', counter: 'requests_total' };
const ARGS = ['--metrics', '0', '--config'];
const configure = (w, logs) => fs.writeFileSync(`${w.dir}/c.yaml`, JSON.stringify({ logs }));
const counted = (t, w, count, message) =>
  expectSamples(t, w, /^requests/, [`requests_total{code="200"} ${count}`], message);

t.test('lines become counters, gauges and histograms', async (t) => {
  const before = (w) => {
    w.put('app.log', 'status=500 before the mount\nstatus=5');
    configure(w, {
      'app.log': [
        REQUESTS,
        { match: 'bytes=(?<value>\\S+)', counter: 'sent_bytes_total' },
        { match: 'queue=(?P<value>\\S+)$', gauge: 'depth' },
        { match: 'GET (?<path>\\S+) .*took=(?<value>\\S+)', histogram: 'took_seconds', buckets: [1] },
        { match: 'user=(?<user>.*)', counter: 'logins_total' },
        { match: '^(a+)+b', counter: 'never_total' },
      ],
      [`${w.dir}/later/other.log`]: REQUESTS,
    });
  };
  const w = await mounted(t, { before, args: [...ARGS, 'c.yaml'] });
  t.match(await w.reasons(), 'the log cannot be read: ENOENT');
  await w.sh(`
    printf '00 status=500\\nGET /a,"b" status=200 took=0.5 bytes=10\\nbytes=- queue=7\\r\\nbytes=-1 \\xff queue=-3\\n' >> app.log
    head -c 1M /dev/zero | tr '\\0' a >> app.log; printf ' status=500\\nstatus=404 bytes=0.1\\nstatus=20' >> app.log
    mkdir $DIR/later; echo status=200 > $DIR/later/other.log`);
  await expectSamples(t, w, /^(?!#|livefs_)./, [
    'depth -3',
    'never_total 0',
    'requests_total{code="200"} 2',
    'requests_total{code="404"} 1',
    'sent_bytes_total 10.1',
    ...['bucket{P,le="+Inf"} 1', 'bucket{P,le="1"} 1', 'count{P} 1', 'sum{P} 0.5'].map(
      (end) => `took_seconds_${end.replace('P', 'path="/a,\\"b\\""')}`,
    ),
  ]);
  await w.sh(`echo 0 >> app.log; echo user=$(seq -s '' 200) >> app.log; seq -f user=%g 1500 >> app.log`);
  await expectSamples(t, w, /user="other"|^requests.*200/, [
    'logins_total{user="other"} 501',
    'requests_total{code="200"} 3',
  ]);
  const logins = await samples(w, /^logins/);
  t.ok(logins.length === 1001 && logins.every(({ length }) => length < 160), 'labels are bounded');
  t.match(await w.reasons(), 'logins_total has 1000 series');
  t.match(await validate(await bothFormats(w)), { took_seconds: 'histogram', depth: 'gauge' });
});

t.test('each line counts once, across rotations, rewrites and restarts', async (t) => {
  const w = workspace(t);
  configure(w, { 'app.log': [REQUESTS] });
  const mount = () => serve(w, { protect: true, args: [...ARGS, `${w.dir}/c.yaml`] });
  const reader = async () => {
    const { pid } = await w.report('status');
    return Number(await eventually(async () => (await w.try(`pgrep -P ${pid} -f '^livefs logs'`)).stdout));
  };
  let [count, line] = [0, 0];
  const add = (to = 'app.log') => (
    (count += 50),
    `seq -f '12:00:00 %g status=200' ${line + 1} ${(line += 50)} >> ${to}`
  );
  /** With the reader stopped, it finds only the outcome. */
  const step = async (what, script) => {
    const pid = await reader();
    await w.sh(`trap 'kill -CONT ${pid}' EXIT; kill -STOP ${pid}; ${script}`);
    await counted(t, w, count, what);
  };
  await mount();
  await step('a new file', `echo 12:00:00 DEBUG > app.log; ${add()}`);
  await step('a rename', `${add()}; mv app.log app.log.1; echo 12:00:00 DEBUG > app.log; ${add()}`);
  await step('late lines', add('app.log.1'));
  await step('sed -i', `${add()}; sed -i /DEBUG/d app.log; echo 12:00:01 DEBUG >> app.log; ${add()}`);
  await step('a rewrite in place', `d=$(grep -v DEBUG app.log); echo "$d" > app.log; ${add()}`);
  await step('copytruncate', `${add()}; cp app.log app.log.2; : > app.log; ${add()}; ${add()}`);
  await step('a line during copytruncate', `cp app.log app.log.3; ${add()}`);
  await step('which is carried', `tail -50 app.log > $DIR/late; cat $DIR/late > $SRC/app.log; ${add()}`);
  await step('another', `cp app.log app.log.5; ${add()}`);
  const slowly = `f = open('app.log', 'r+'); late = ''.join(f.readlines()[-50:]); f.seek(0); f.truncate(); time.sleep(0.05); f.write(late)`;
  await w.py(`${slowly}; f.close(); out(0)`, { cwd: w.src });
  await step('which is carried a moment after the truncation', add());
  await step('a deletion', `${add()}; rm app.log; ${add()}`);
  await step('a truncation', `: > app.log; ${add()}; ${add()}`);
  for (const end of ['livefs reload .', `kill -9 $(awk '/^pid/ { print $2 }' .livefs/self/status)`, `kill -9 READER`]) {
    await w.sh(`${add()}; ${end.replace('READER', await reader())}; ${add()}`);
    await counted(t, w, count, end);
  }
  await w.server.stop();
  await w.sh(`cd $SRC; ${add()}; mv app.log app.log.4; ${add()}`, { cwd: w.dir });
  await mount();
  await counted(t, w, count, 'a rotation while it was not mounted');
  t.notMatch(w.server.stderr, 'bypasses', 'the reader is no stranger in the folder');
  t.equal(await w.metric('livefs_log_lines_total{path="app.log"}'), count + 3);

  const pid = await reader();
  process.kill(pid, 'SIGSTOP');
  t.same(await samples(w, /^requests/), [`requests_total{code="200"} ${count}`], 'a scrape outlasts a stuck reader');
  process.kill(pid, 'SIGCONT');
  await w.sh(
    `echo status=500 > $DIR/secret; chmod 600 $DIR/secret; chmod 777 .; rm app.log; ${AS_NOBODY.join(' ')} ln -s $DIR/secret app.log`,
  );
  await eventually(async () => /symlink to another user's file/.test(await w.reasons()));
  await counted(t, w, count);
});

t.test('a mistake in logs: names its place', async (t) => {
  const w = workspace(t);
  for (const [rules, message] of [
    [{ match: '(a)\\1', counter: 'a' }, /logs.a.log.0.match: .*no backreferences/],
    [{ match: '(?=a)', counter: 'a' }, /no lookaround/],
    [{ match: 'a' }, /one counter, gauge or histogram/],
    [{ match: 'a', gauge: 'a' }, /needs its number/],
    [{ match: 'a', counter: 'a-b' }, /counter: expected a metric name/],
    [{ match: 'a', counter: 'livefs_a' }, /belong to livefs/],
    [{ match: '(?<__a>a)', counter: 'a' }, /not a label name/],
    [{ match: 'a', counter: 'a', labels: 1 }, /labels: there is no such key/],
    [[REQUESTS, { ...REQUESTS, match: 'a' }], /logs.a.log.1: an earlier rule/],
  ]) {
    configure(w, { 'a.log': [rules].flat() });
    t.throws(() => loadConfig(`${w.dir}/c.yaml`), message);
  }
  configure(w, { 'a.log': [REQUESTS] });
  t.match(await w.try('livefs mount mnt --config c.yaml'), { status: 2, stderr: /relative to the source/ });
});

import path from 'node:path';
import t from 'tap';
import { bothFormats, expectSamples, nodeProgram, pythonProgram, samples, validate } from '../support/apps.js';
import { AS_NOBODY, DRIVERS, mounted, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const stats = (t, ...args) => mounted(t, { source: false, args: ['--metrics', '0', ...args] });
const UP = /^livefs_application_up/;
/** As in a container: other namespaces for the network and for pids, and the mount bound in at another path. */
const container = (w) => [
  ...['unshare', '--net', '--mount', '--pid', '--fork', '--kill-child', '--mount-proc', 'sh', '-ec'],
  `mkdir -p ${w.dir}/inside; mount --bind $MNT ${w.dir}/inside; umount -l $MNT; MNT=${w.dir}/inside exec "$@"`,
  'sh',
];

const FILES = `
  let level = 'info';
  const events = fs.stream('events');
  fs.file('queue/depth', () => 7);
  fs.file('metrics', () => Buffer.alloc(300_000, 255));
  fs.file('throws', () => { throw new Error('no sensor'); });
  fs.file('level', () => level, { write: (text) => { events.write((level = text)); fs.remove('throws'); } });
  fs.dir('clients', { list: () => ['é 1'], read: (name) => ({ name }) });
  jobs.inc(2);`;

async function checkFiles(t, w, link) {
  const at = { cwd: `${w.env.STATS}/shop/1` };
  await eventually(async () => (await w.report('attached'))[0]?.files === 6);
  t.match(await w.report('attached'), [{ name: 'shop', instance: '1', link }]);
  t.equal(
    await w.sh(`cat queue/depth; tr -d '\\377' < metrics; wc -c < metrics; cat clients/* | tr -d ' \n'`, at),
    '7\n300000\n{"name":"é1"}',
  );
  t.match(await w.try('cat throws', at), { stderr: /Input\/output error/ });
  t.match(await w.reasons(), /no sensor/);
  t.equal(
    await w.sh('echo debug > level; cat level events; ls', at),
    'debug\ndebug\nclients\nevents\nlevel\nmetrics\nqueue\n',
  );
  await expectSamples(t, w, /^jobs_total/, ['jobs_total{app="shop"} 2']);
}

for (const driver of ['kernel', 'fuse-native', 'fuse-napi']) {
  t.test(`files come and go with their process, with ${driver}`, async (t) => {
    const w = await mounted(t, { driver, args: ['--metrics', '0'] });
    const [near, far] = [nodeProgram(w), nodeProgram(w, container(w))];
    await near.do(`await join({ name: 'shop', instance: 1, registry }); ${FILES}`);
    await checkFiles(t, w, 'socket');
    t.equal(await w.sh(`cat /proc/${near.pid}/task/*/children`), '', 'it starts no child');
    await near.do('await fs.detach()');
    t.same([await w.sh('test ! -e $STATS/shop; ls $STATS | grep -c shop || true'), await samples(w, UP)], ['0\n', []]);

    await far.do(`await join({ name: 'shop', instance: 1, registry }); ${FILES}; jobs.reset()`);
    await checkFiles(t, w, 'file');
    await far.kill();
    await eventually(async () => (await w.try('test -e $STATS/shop')).status === 1);
    t.same(await samples(w, UP), ['livefs_application_up{app="shop",worker="1"} 0']);

    const { node = process.execPath, env } = DRIVERS[driver];
    const host = nodeProgram(w, [
      'env',
      `PATH=${path.dirname(node)}:${w.env.PATH}`,
      `NODE_PATH=${env?.NODE_PATH ?? ''}`,
    ]);
    await host.do(
      `globalThis.own = await mount('own', { readOnly: true, driver: '${driver.replace('napi', 'native')}' }); own.file('a', () => 1)`,
    );
    await near.do(`await join({ name: 'b' }, 'own'); fs.file('c', () => 2)`);
    t.equal(
      await w.sh('cd $DIR/own; grep ^driver self/status; cat a b/c'),
      `driver: ${driver}\n1\n2\n`,
      'a read-only mount takes files from the program that made it, and from others',
    );
    const apart = pythonProgram(w, ['unshare', '--net']);
    t.match(await apart.do(`result = livefs.attach('own', name='d').problem`), /out of reach.*read-only/);
    await host.do('await own.unmount()');
  });
}

t.test('counters and histograms are summed and never fall; gauges and summaries keep their worker', async (t) => {
  const w = await stats(t);
  const start = async (instance, buckets, more = '') => {
    const app = nodeProgram(w);
    await app.do(`
      globalThis.wait = new prom.Histogram({ name: 'wait', help: 'Waits.', buckets: ${buckets} });
      new prom.Summary({ name: 'size', help: 'Sizes.', percentiles: [] }).observe(1);
      await join({ name: 'shop', instance: '${instance}', registry }); ${more}`);
    return app;
  };
  const [a, b] = await Promise.all([
    start('a', '[1]', 'jobs.inc(3); depth.set(1); wait.observe(0.5)'),
    start('b', '[1]', 'jobs.inc(4); depth.set(2); wait.observe(2)'),
  ]);
  await expectSamples(t, w, undefined, [
    'depth{app="shop",worker="a"} 1',
    'depth{app="shop",worker="b"} 2',
    'jobs_total{app="shop"} 7',
    'size_count{app="shop",worker="a"} 1',
    'size_count{app="shop",worker="b"} 1',
    'size_sum{app="shop",worker="a"} 1',
    'size_sum{app="shop",worker="b"} 1',
    'wait_bucket{app="shop",le="+Inf"} 2',
    'wait_bucket{app="shop",le="1"} 1',
    'wait_count{app="shop"} 2',
    'wait_sum{app="shop"} 2.5',
  ]);
  t.match(await w.sh('livefs top $MNT'), /^ATTACHED .*\n(shop\/[ab] +up +0 +8 +\d+ +node\n){2}/m);

  await b.kill();
  await expectSamples(t, w, /^(jobs|depth|livefs_application_up)/, [
    'depth{app="shop",worker="a"} 1',
    'jobs_total{app="shop"} 7',
    'livefs_application_up{app="shop",worker="a"} 1',
    'livefs_application_up{app="shop",worker="b"} 0',
  ]);
  const again = await start('b', '[0.1, 5]', 'jobs.inc(5); wait.observe(0.05); wait.observe(3)');
  await expectSamples(
    t,
    w,
    /^(jobs|wait_bucket)/,
    [
      'jobs_total{app="shop"} 12',
      ...['+Inf"} 4', '0.1"} 1', '1"} 2', '5"} 3'].map((end) => `wait_bucket{app="shop",le="${end}`),
    ],
    'a restart adds to the sums, even with other buckets',
  );
  t.match(await validate(await bothFormats(w)), { jobs: 'counter', wait: 'histogram', size: 'summary' });

  await a.do(`jobs.inc(); await fs.detach(); await join({ name: 'shop', instance: 'c', registry })`);
  await again.do('jobs.reset(); jobs.inc(2); await fs.detach()');
  await expectSamples(t, w, /^jobs/, ['jobs_total{app="shop"} 15'], 'a bye is counted, once, and so is a reset');
});

t.test('an attached prom-client registry gives the series of its own text, as they come and go', async (t) => {
  const w = await stats(t);
  const app = nodeProgram(w);
  await app.do(`
    registry.setDefaultLabels({ site: 'a' });
    globalThis.labels = { url: 'a"b\\\\c\\n', code: 200 };
    globalThis.g = new prom.Gauge({ name: 'g', help: 'Two\\nlines.', labelNames: ['url', 'code'] });
    new prom.Histogram({ name: 'h', help: 'H.', labelNames: ['url'] }).observe({ url: 'é' }, 0.3);
    new prom.Summary({ name: 's', help: 'S.' }).observe(2);
    await join({ name: 'quick', registry });
    await attach(process.env.MNT, { name: 'own', registry: { metrics: () => registry.metrics() } })`);
  for (const step of [
    'g.set(labels, Infinity); g.set({}, NaN)',
    'g.remove({}); g.set({ code: 5 }, -1e21)',
    'g.reset(); labels.code = 404; g.set(labels, 1)',
    "for (let code = 0; code < 40; code++) g.set({ code, url: 'é' }, code)",
    // From here on only values change.
    "g.set({ code: 7, url: 'é' }, 1234.5); jobs.inc(3)",
    "g.set({ code: 0, url: 'é' }, 1e-7); g.set({ code: 39, url: 'é' }, 2); registry.getSingleMetric('h').observe({ url: 'é' }, 4)",
    "g.set({ code: 7, url: 'é' }, 1); registry.getSingleMetric('s').observe(9); g.set(labels, -3); depth.set(8)",
    '',
    "g.set({ code: 8, url: 'é' }, -Infinity)",
    "registry.removeSingleMetric('s')",
  ]) {
    await app.do(step);
    const all = await eventually(async () =>
      ((found) => !found.some((line) => /^livefs.* 0$/.test(line)) && found)(await samples(w, /app="/)),
    );
    const of = (name) => all.filter((line) => line.includes(`app="${name}"`)).map((line) => line.replace(name, ''));
    t.same(of('quick'), of('own'), step);
    t.ok(of('own').length > 25);
  }
  await app.do(
    `class Own extends prom.Registry { metrics() { return 'mine 1'; } }; await join({ name: 'sub', registry: new Own() })`,
  );
  await expectSamples(t, w, /^mine/, ['mine{app="sub"} 1']);
});

t.test('a blocked, slow or malformed process does not delay or break the others', async (t) => {
  const w = await stats(t);
  await w.sh('echo 1 > values/taken');
  const [good, bad] = [nodeProgram(w), nodeProgram(w)];
  await good.do(`jobs.inc(); await join({ name: 'shop', instance: 'good', registry })`);
  await bad.do(
    `globalThis.text = () => ''; await join({ name: 'shop', instance: 'bad', registry: { metrics: () => text() } })`,
  );
  const texts = [
    ['<html>', /its registry is left out: line 1/],
    ['# TYPE jobs_total counter\njobs_total NaN', /line 2 of its registry is left out: it is NaN/],
    ['# TYPE jobs_total counter\njobs_total -5', /it is -5/],
    ['jobs_total 9', /untyped jobs_total clashes with the counter/],
    ['livefs_open_handles 9', /belong to livefs/],
    ['taken 9', /clashes with the gauge taken from values\/taken/],
  ];
  for (const [text, reason] of texts) {
    await bad.do(`globalThis.text = () => ${JSON.stringify(text)}`);
    await eventually(async () => (await samples(w), reason.test(await w.reasons())), String(reason));
    await expectSamples(t, w, /^(jobs|taken)/, ['jobs_total{app="shop"} 1', 'taken 1'], text);
  }
  await w.sh('echo 666 > values/y,app=shop,worker=bad');
  await bad.do(`globalThis.text = () => '# TYPE y gauge\\ny 1'`);
  await expectSamples(t, w, /^y/, ['y{app="shop",worker="bad"} 1'], 'a publication cannot stand in for a series');
  await bad.do(`globalThis.text = () => Array.from({ length: 40000 }, (_, n) => 'many{n="' + n + '"} 1').join('\\n')`);
  await expectSamples(t, w, /^many.*"39999"/, ['many{app="shop",n="39999",worker="bad"} 1']);
  await bad.do(`globalThis.text = () => 'x{app="other",worker="good"} 1'`);
  await expectSamples(t, w, /^x/, ['x{app="shop",exported_app="other",exported_worker="good",worker="bad"} 1']);
  await bad.do(`globalThis.text = () => new Promise((resolve) => setTimeout(resolve, 600, 'slow 1'))`);
  await expectSamples(t, w, /^slow/, ['slow{app="shop",worker="bad"} 1'], 'a slow answer serves a later scrape');

  await bad.do(`globalThis.text = () => 'quick 1'`);
  await expectSamples(t, w, /^quick/, ['quick{app="shop",worker="bad"} 1']);
  process.kill(bad.pid, 'SIGSTOP');
  await good.do('jobs.inc()');
  await expectSamples(t, w, /^(jobs|quick|livefs_application_up)/, [
    'jobs_total{app="shop"} 2',
    'livefs_application_up{app="shop",worker="bad"} 0',
    'livefs_application_up{app="shop",worker="good"} 1',
  ]);
  process.kill(bad.pid, 'SIGCONT');
  await expectSamples(t, w, /^quick/, ['quick{app="shop",worker="bad"} 1']);
});

t.test('a service outlives the mount, and with --state its sums do', async (t) => {
  const w = workspace(t);
  const options = { source: false, args: ['--metrics', '0', '--state', `${w.dir}/state`] };
  const [node, python, gone] = [nodeProgram(w), pythonProgram(w, ['unshare', '--net']), nodeProgram(w)];
  t.same(
    await node.do(`await join({ name: 'shop', instance: 1, registry }); fs.file('a', () => 1); jobs.inc();
      fs.stream('s').write('x'); fs.notify('a'); return [fs.attached, fs.problem]`),
    [false, 'livefs is not mounted there'],
  );
  await node.shows('not yet attached');
  await python.do(
    `fs = livefs.attach(os.environ['MNT'], name='shop', instance=2, registry=registry); fs.file('a', lambda: 2); jobs.inc(10)`,
  );
  const back = () => eventually(async () => (await w.try('cat shop/[12]/a')).stdout === '1\n2\n');
  await serve(w, options);
  await back();
  await gone.do(`await join({ name: 'shop', instance: 3, registry }); jobs.inc(100)`);
  let total = 111;
  await expectSamples(t, w, /^jobs/, [`jobs_total{app="shop"} ${total}`]);
  await gone.kill();

  for (const signal of ['SIGKILL', 'SIGTERM']) {
    await w.server.kill(signal);
    await eventually(async () => !(await node.do('return fs.attached')));
    await Promise.all([node.do('jobs.inc()'), python.do('jobs.inc(10)')]);
    await serve(w, options);
    const first = Number((await samples(w, /^jobs/))[0].split(' ')[1]);
    t.ok(first >= total && first <= total + 11, `the first scrape after ${signal} has ${first}`);
    await back();
    await expectSamples(t, w, /^jobs/, [`jobs_total{app="shop"} ${(total += 11)}`]);
  }

  process.kill(w.pid, 'SIGSTOP');
  const frozen = node.do(
    `const s = fs.stream('s'); for (let n = 0; n < 100; n++) s.write('x'.repeat(1e6)); await fs.detach(); return fs.problem`,
  );
  t.equal(
    await frozen.finally(() => process.kill(w.pid, 'SIGCONT')),
    'it has detached',
    'a frozen mount blocks nothing',
  );
  node.stdin.end();
  python.stdin.end();
  t.same([(await node.done).status, (await python.done).status], [0, 0]);
});

t.test('a name belongs to the user who took it', async (t) => {
  const w = await stats(t, '--allow-other', '--max-attached', '8');
  const as = (uid) => ['setpriv', `--reuid=${uid}`, `--regid=${uid}`, '--clear-groups'];
  const [ours, theirs] = [pythonProgram(w, as(1000)), pythonProgram(w, ['unshare', '--net', ...AS_NOBODY])];
  const attach = (options) => `fs = livefs.attach(os.environ['MNT'], ${options}); result = fs.problem`;
  await ours.do(
    `${attach(`name='shop', registry=registry`)}; jobs.inc(); fs.file('knob', lambda: 1, write=print); fs.file('secret', lambda: 1, mode=0o400)`,
  );
  await expectSamples(t, w, /^jobs/, ['jobs_total{app="shop"} 1']);
  t.match(await theirs.do(attach(`name='shop', instance=1`)), /^threw .*belongs to uid 1000/);
  t.match(await theirs.do(attach(`name='values'`)), /^threw .*belongs to livefs/);
  const tries = [
    'cat shop/secret',
    'echo 1 > shop/knob',
    'rm -f shop/knob',
    'mv shop other',
    '/bin/echo 9 > counters/jobs_total,app=shop',
  ];
  for (const script of tries) t.not((await w.try(`${AS_NOBODY.join(' ')} sh -c '${script}'`)).status, 0, script);
  t.equal(await w.sh(`${as(1000).join(' ')} sh -c 'cat shop/secret; echo 1 > shop/knob'`), '1\n');
  t.equal(await w.sh(`${AS_NOBODY.join(' ')} cat self/attached.json`), '[]\n');

  t.match(
    await ours.do(`first = fs; ${attach(`name='shop'`)}; fs.file('second', lambda: 2)`),
    /shop is in use by another process/,
  );
  await ours.do('first.detach()');
  await eventually(async () => (await w.try('cat shop/second')).stdout === '2\n');
  t.equal(await ours.do(attach(`name='b'`)), null);
  t.match(await ours.do(attach(`name='c'`)), /one user can have 2 attached processes; raise --max-attached/);
  await ours.kill();
  await eventually(async () => (await w.report('attached')).length === 0);
  t.match(await theirs.do(attach(`name='shop'`)), /belongs to uid 1000/, 'also while its service is down');
  t.equal(await theirs.do(attach(`name='mine'`)), null);
});

t.test('the Python client, with prometheus_client', async (t) => {
  const w = await mounted(t, { args: ['--metrics', '0'] });
  const PYTHON_FILES = `
fs = livefs.attach(os.environ['MNT'], name='shop', instance=1, registry=registry)
level, events = 'info', fs.stream('events')
def turn(text):
    global level
    print(level := text, end='', file=events); fs.remove('throws')
def throws(): sys.exit('no sensor')
fs.file('queue/depth', lambda: 7); fs.file('metrics', lambda: b'\\xff' * 300000); fs.file('throws', throws)
fs.file('level', lambda: level, write=turn); fs.dir('clients', list=lambda: ['é 1'], read=lambda name: {'name': name})`;
  const [near, far] = [pythonProgram(w), pythonProgram(w, container(w))];
  await near.do(
    `${PYTHON_FILES}\njobs.inc(2); prom.Histogram('wait', 'Waits.', buckets=[1], registry=registry).observe(2)`,
  );
  await checkFiles(t, w, 'socket');
  t.match(await validate(await bothFormats(w)), { jobs: 'counter', wait: 'histogram', jobs_created: undefined });
  t.match(await near.do(`fs.file('queue', print)`), /folder of other files/);
  await near.do(`
if os.fork() == 0:
    own = livefs.attach(os.environ['MNT'], name='child'); own.file('parent', lambda: fs.attached); time.sleep(60)`);
  await eventually(async () => (await w.try('cat $STATS/child/parent')).stdout === 'false\n');
  process.kill(near.pid, 'SIGKILL');
  await eventually(async () => (await w.try('test -e $STATS/shop')).status === 1, 'a forked child to hold no link');
  await near.kill();

  await far.do(PYTHON_FILES);
  await checkFiles(t, w, 'file');
  await far.do('jobs.inc(5)');
  far.stdin.end();
  t.match(await far.done, { status: 0, stderr: /^$/ });
  await expectSamples(t, w, /^jobs/, ['jobs_total{app="shop"} 7'], 'what was counted just before the exit');
});

t.test('the wire, spoken by hand: bad messages and limits', async (t) => {
  const w = await stats(t, '--max-total-size', '12M', '--max-series', '5');
  const found = await w.py(`
    import socket
    class Link:
        def __init__(self, *messages):
            self.fd, self.held = os.open('self/.attach', os.O_RDWR), b''
            self.send(*messages)
        def send(self, *messages):
            data = memoryview(b''.join(m if isinstance(m, bytes) else json.dumps(m).encode() + b'\\n' for m in messages))
            try:
                while data: data = data[os.pwrite(self.fd, data, 0):]
            except BrokenPipeError: pass
            return self
        def next(self):
            while b'\\n' not in self.held.lstrip(): self.held += os.pread(self.fd, 7, 0) or b'{}\\n'
            line, self.held = self.held.lstrip().split(b'\\n', 1)
            return json.loads(line)
    names = iter(range(99))
    def welcomed(**more):
        link = Link({'type': 'hello', 'version': 1, 'name': 'n%d' % next(names), **more})
        assert link.next() == {'type': 'welcome', 'version': 1}
        return link
    define = lambda path, **more: {'type': 'define', 'path': path, 'kind': 'file', **more}
    said = [Link(first).next()['message'] for first in [b'hi\\n', b'null\\n', b'x' * 5000, define('a'), {'type': 'hello', 'version': 2},
        {'type': 'hello', 'version': 1, 'name': '../x'}, {'type': 'hello', 'version': 1, 'name': 'a', 'instance': '\\x1b'}]]
    link = welcomed()
    said += [link.send({'type': 'later'}, bad).next()['message'] for bad in [define('../metrics'), define(5), define('a', mode='x'),
        define('a', kind='pipe'), define('a/' * 16 + 'a'), {'type': 'append', 'path': 'a', 'text': 'x'}]]
    said.append(link.send(*[define('f%d' % n) for n in range(10001)]).next()['message'])
    said.append(link.send(b'x' * (9 << 20)).next()['message'])
    said.append(welcomed().send(define('s', kind='stream', size=1e9), {'type': 'append', 'path': 's', 'text': 'x' * (7 << 20)}).next()['message'])

    for text in [''.join('m%d 1\\n' % n for n in range(6)), '#' * (4 << 20)]:
        link = welcomed(run='r')
        scraping = subprocess.Popen(['cat', 'metrics'], stdout=subprocess.DEVNULL)
        link.send({'type': 'answer', 'id': link.next()['id'], 'text': text}); scraping.wait()
        said.append(report('errors')[-1]['reason']); os.close(link.fd)

    link = welcomed(run='r')
    for answer in [{'changes': []}, {'text': 'm 1', 'mark': 4}, {'changes': [1, 2], 'mark': 5}, {'changes': [2, 2], 'mark': 6}, {}]:
        scraping = subprocess.Popen(['grep', '^m{', 'metrics'], stdout=subprocess.PIPE, text=True)
        question = link.next(); link.send({'type': 'answer', 'id': question['id'], **answer})
        said.append('%s %s' % (question.get('since'), scraping.stdout.read()[-2:] or report('errors')[-1]['reason']))
    os.close(link.fd)

    offer = json.loads(read('self/.attach'))
    for ticket in [None, '1' + offer['ticket']]:
        s = socket.socket(socket.AF_UNIX); s.connect('\\0' + offer['socket'][1:])
        s.sendall(json.dumps({'type': 'hello', 'version': 1, 'name': 'x', 'ticket': ticket}).encode() + b'\\n')
        said.append(json.loads(s.makefile().readline())['message'])
    out(said)`);
  t.match(found, [
    ...[
      /JSON object/,
      /JSON object/,
      /hello can have 4096/,
      /must be a hello/,
      /version 1/,
      /name must be/,
      /instance must be/,
    ],
    ...[/relative/, /path must be a string/, /mode must be a number/, /kind must be/, /16 names/, /takes a stream/],
    ...[
      /10000 files/,
      /message can have 8388608/,
      /--max-total-size/,
      /--max-series/,
      /--max-total-size/,
      ...[/^None .*no since/, /^None 1\n/, /^4 2\n/, /^5 .*line of a sample/, /^None /],
      /ticket/,
      /ticket/,
    ],
  ]);
  await expectSamples(t, w, /^livefs_(published_bytes|publications|attached)/, [
    'livefs_attached_processes 0',
    'livefs_publications 0',
    'livefs_published_bytes 0',
  ]);
});

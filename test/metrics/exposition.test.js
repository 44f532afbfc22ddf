// Text that real publishers write.
import t from 'tap';
import { bothFormats, OPENMETRICS, samples, scrape, validate } from '../support/apps.js';
import { memoryOf, mounted } from '../support/mount.js';

const stats = (t, ...args) => mounted(t, { source: false, args: ['--metrics', '0', ...args] });
const publish = (w, name, text) => w.try(`cat > textfile/${name}`, { input: text });
const ours = (text) => text.split('\n').filter((line) => line && !/^(#|livefs_)/.test(line));

t.test("what Python's client writes keeps its types in both formats", async (t) => {
  const w = await stats(t);
  await w.py(`
    import prometheus_client as prom
    registry = prom.CollectorRegistry()
    jobs = prom.Counter('jobs', 'Jobs.', ['queue'], registry=registry)
    for queue in 'ab': jobs.labels(queue).inc()
    prom.Histogram('wait', 'Waits.', registry=registry).observe(1)
    prom.Summary('size', 'Sizes.', registry=registry).observe(1)
    prom.Info('build', 'Build.', registry=registry).info({'v': '1'})
    prom.write_to_textfile('textfile/X.PROM', registry); out(0)`);
  const [plain, open] = await bothFormats(w);
  t.match(await validate([plain, open]), { jobs: 'counter', wait: 'histogram', size: 'summary', build_info: 'gauge' });
  t.match(plain, /^jobs_created\{queue="b"\} \d/m);
  t.same(ours(open).sort(), ours(plain).sort());

  await w.sh('echo 1 > values/jobs_created,queue=other');
  t.match(await validate(await bothFormats(w)), { jobs_total: 'unknown', jobs_created: 'gauge' });
});

t.test('values that their type does not allow are exported without the type', async (t) => {
  const w = await stats(t);
  const histogram = (...lines) => `# TYPE x histogram\n${lines.map((line) => `x_${line}\n`).join('')}`;
  const cases = [
    ['# TYPE x_total counter\nx_total -1\n', /the counter x_total is exported without its type, because it is -1/],
    ['# TYPE x_total counter\nx_total NaN\n', /it is NaN/],
    [histogram('bucket{le="1"} 2', 'bucket{le="+Inf"} 1', 'sum 1', 'count 1'), /its buckets fall/],
    [histogram('bucket{le="+Inf"} 1', 'sum 1', 'count 2'), /its count is not/],
    ['# TYPE x summary\nx{quantile="50"} 1\nx_sum 1\nx_count 1\n', /a quantile is not/],
    [histogram('bucket{le="-1"} 1', 'bucket{le="+Inf"} 1', 'sum -2', 'count 1')],
    [histogram('bucket{le="+Inf"} 1.5', 'sum 1', 'count 1.5')],
    ['# TYPE x summary\nx{quantile="0.5"} -1\nx_sum NaN\nx_count 1\n'],
  ];
  const scrapes = [];
  for (const [text, reason] of cases) {
    t.equal((await publish(w, 'x.prom', text)).status, 0);
    scrapes.push(await bothFormats(w));
    for (const format of scrapes.at(-1)) t.same(ours(format), ours(text), text);
    t.match(scrapes.at(-1)[0], reason ? /^# TYPE x\w* untyped/m : /^# TYPE x (histogram|summary)/m);
    if (reason) t.match((await w.report('errors')).at(-1), { reason });
  }
  await t.resolves(validate(...scrapes));
});

t.test('quoted names are escaped as the scraper asks', async (t) => {
  const w = await stats(t);
  await publish(
    w,
    'a.prom',
    '# HELP "my.metric" Mine.\n# TYPE "my.metric" gauge\n{"my.metric",a="b"} 1\n# TYPE "1 é_s" summary\n{"x.y"="z", "1 é_s_count"} 2\n',
  );
  const spelled = {
    underscores: ['my_metric{a="b"} 1', '____s_count{x_y="z"} 2'],
    'allow-utf-8': ['{"my.metric",a="b"} 1', '{"1 é_s_count","x.y"="z"} 2'],
    dots: ['my_dot_metric{a="b"} 1', '________s_count{x_dot_y="z"} 2'],
    values: ['U__my_2e_metric{a="b"} 1', 'U___31__20__e9___s_count{U__x_2e_y="z"} 2'],
  };
  for (const [escaping, lines] of Object.entries(spelled))
    for (const type of [OPENMETRICS, 'text/plain;version=1.0.0']) {
      const accept = `text/plain;version=0.0.4;escaping=dots;q=0.1,${type};escaping=${escaping};q=0.5`;
      const response = await fetch(w.url, { headers: { accept } });
      t.match(response.headers.get('content-type'), new RegExp(`version=1.0.0.*escaping=${escaping}$`));
      t.same(
        ours(await response.text()).filter((line) => !line.includes('_sum')),
        lines,
        accept,
      );
    }
  t.match(
    await scrape(w, `${OPENMETRICS};escaping=allow-utf-8`),
    '# HELP "my.metric" Mine.\n# TYPE "my.metric" gauge\n',
  );
  t.match(await validate(await bothFormats(w)), { my_metric: 'gauge' });
  t.match(await w.sh('cat metrics'), '\nmy_metric{a="b"} 1\n');

  for (const [text, reason] of [
    ['# TYPE my_metric gauge\nmy_metric{a="b"} 2', /already published by textfile\/a.prom/],
    ['my_dot_metric 2', /clashes with the gauge/],
    ['{"b.c"} 1\nb_c 2', /line 2: .* already published/],
    ['b{"c.d"="1",c_d="2"} 1', /given twice/],
    ['b{"..name.."="c"} 1', /__name__/],
    ['{"livefs.x"} 1', /belong to livefs/],
    ['{a="b"} 1', /expected a metric name/],
    ['my-metric 1', /a metric name cannot have "-": .* or write \{"my-metric"\}/],
    ['# TYPE my-metric gauge', /cannot have "-"/],
    ['b{my-label="1"} 1', /a label name cannot have "-"/],
  ]) {
    t.equal((await publish(w, 'b.prom', text)).status, 1, text);
    t.match((await w.report('errors')).at(-1), { reason });
  }
});

t.test('a command that fails and empties a publication is reported', async (t) => {
  const w = await stats(t);
  await w.sh('echo 1 > values/q; echo r 1 > textfile/r.prom; false > values/q || false > textfile/r.prom || true');
  t.same(await samples(w), ['q 1']);
  t.match(await w.report('errors'), [
    { path: 'values/q', reason: /it is empty, so its last number stays/ },
    { path: 'textfile/r.prom', reason: /not exported: it is empty/ },
  ]);
});

t.test('no control character in a name reaches a terminal raw', async (t) => {
  const w = await stats(t, '--log-level', 'debug');
  const odd = '\x1b[2J\u009b\u202e\x7f\r.';
  await w.sh('echo 1 > "values/v,a=$ODD"; echo x > "values/$ODD"; echo a >> "streams/$ODD"', { env: { ODD: odd } });
  await publish(w, 'a.prom', `# HELP a ${odd}\na{b="${odd}"} 1\n{"c${odd}"} 1\n`);
  t.same(await samples(w, /^v/), [String.raw`v{a="\\x1b[2J\\x9b\\u{202e}\\x7f\\x0d."} 1`]);
  await w.server.shows('not exported');
  const shown = [
    await w.sh('cat metrics self/*'),
    await scrape(w, `${OPENMETRICS};escaping=allow-utf-8`),
    w.server.stderr,
  ];
  for (const text of shown) t.notMatch(text.replaceAll('\n', ''), /[\p{Cc}\p{Bidi_Control}]/u);
  t.equal((await w.report('errors'))[0].path, `values/${odd}`, 'JSON still has the name');
});

t.test('large texts stop at the limit, and others are answered meanwhile', async (t) => {
  const w = await stats(t);
  const before = memoryOf(w.pid, 'VmHWM');
  t.match(await w.try(`seq -f 'm%g 1' 400000 > textfile/big.prom`), { status: 1, stderr: /No space left/ });
  t.match(await w.reasons(), /^line 200001: .* --max-series/);
  t.ok(memoryOf(w.pid, 'VmHWM') - before < 80e6, 'it was not parsed');

  const found = await w.py(`
    def beside(action):
        """How many increments were acknowledged while one call was under way."""
        done, count = threading.Event(), 0
        threading.Thread(target=lambda: (action(), done.set())).start()
        while not done.is_set(): write('counters/c', '1\\n', 'a'); count += 1
        return count
    fd = os.open('textfile/big.prom', os.O_WRONLY | os.O_CREAT)
    os.write(fd, b''.join(b'm%d 1\\n' % n for n in range(150000)))
    counts = [beside(lambda: os.close(fd)), beside(lambda: os.close(os.open('metrics', os.O_RDONLY)))]
    out([min(counts) > 3, metric('c') == sum(counts), metric('livefs_published_series')])`);
  t.same(found, [true, true, 150_001]);

  const count = (name) => `grep -c '^${name}[0-9]' metrics || true`;
  t.equal(
    await w.sh(`
      rm textfile/big.prom; seq -f 'a%g 1' 30000 > textfile/big.prom
      seq -f 'b%g 1' 30000 > textfile/big.tmp; mv textfile/big.tmp textfile/big.prom; ${count('a')}; ${count('b')}
      exec 3> textfile/big.prom; mkfifo $DIR/go; { read < $DIR/go; seq -f 'c%g 1' 30000; } >&3 & exec 3>&-
      echo > $DIR/go; wait; ${count('c')}; head -1 textfile/big.prom
      yes 1 | head -100000 >> counters/many; cat counters/many`),
    '0\n30000\n30000\nc1 1\n100000\n',
    'a rename, a last close by a child, and many lines at once',
  );
});

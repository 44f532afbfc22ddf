import fs from 'node:fs';
import http from 'node:http';
import zlib from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { bothFormats, freeAddress, prometheus, validate } from '../support/apps.js';
import { mounted, ROOT } from '../support/mount.js';
import { eventually, run } from '../support/run.js';

const get = (url, headers = {}, method = 'GET') =>
  new Promise((resolve, reject) => {
    http
      .request(url, { headers, method, timeout: 10_000 }, async (response) => {
        resolve({
          status: response.statusCode,
          headers: response.headers,
          body: Buffer.concat(await response.toArray()),
        });
      })
      .on('error', reject)
      .end();
  });

/** Each series as name and sorted labels, without those that are empty. */
function seriesOf(text) {
  return text
    .split('\n')
    .filter((line) => line && !line.startsWith('#'))
    .map((line) => {
      const labels = [...line.matchAll(/\w+="(?:[^"\\]|\\.)*"/gs)]
        .map(([label]) => label)
        .filter((label) => !/^\w+=""$/.test(label));
      return [
        `${/^[\w:]+/.exec(line)[0]}{${labels.sort()}}`,
        Number(line.split(' ').at(-1).replace('Inf', 'Infinity')),
      ];
    });
}

t.test('the endpoint', async (t) => {
  const w = await mounted(t, { args: ['--metrics', '0'] });
  await w.sh(
    'echo a > f; echo b > f; cat f@line/1; cd .livefs; echo 21.5 > values/temperature,room=kitchen; echo a >> streams/s; echo bad > textfile/x.prom',
  );
  const plain = await get(w.url);
  t.match(plain.headers, { 'content-type': 'text/plain; version=0.0.4; charset=utf-8', 'content-encoding': undefined });
  t.match(
    await run(['promtool', 'check', 'metrics'], { input: plain.body }),
    { status: 0, stderr: /^$/ },
    'promtool has no complaint',
  );
  const open = await get(w.url, {
    accept: 'application/openmetrics-text;version=1.0.0;escaping=allow-utf-8;q=0.6,text/plain;version=0.0.4;q=0.3',
    'accept-encoding': 'gzip',
  });
  t.match(open.headers['content-type'], /^application\/openmetrics-text/);
  t.match(String(zlib.gunzipSync(open.body)), /^# TYPE livefs_operations counter\n[^]*\n# EOF\n$/m);
  t.equal((await get(w.url, { 'accept-encoding': 'gzip;q=0' })).headers['content-encoding'], undefined);
  const statuses = [
    get(new URL('/healthz', w.url)),
    get(new URL('/other', w.url)),
    get(w.url, {}, 'POST'),
    get(`${w.url}?x=1`, {}, 'HEAD'),
  ];
  t.same(
    (await Promise.all(statuses)).map(({ status }) => status),
    [200, 404, 405, 200],
  );
  t.match(w.url, /^http:\/\/127\.0\.0\.1:/);

  const documented = fs.readFileSync(new URL('../../docs/metrics.md', import.meta.url), 'utf8');
  const names = [...String(plain.body).matchAll(/^# TYPE (livefs_\w+)/gm)].map(([, name]) => name);
  t.same(
    names.filter((name) => !documented.includes(`\`${name}\``)),
    [],
    'every metric is documented',
  );

  await w.sh(
    'cd .livefs; echo 1 >> counters/plain; echo 2 >> counters/jobs_total; echo 3 > values/jobs; echo 4 >> counters/done_total',
  );
  const query = await prometheus(w);
  t.equal(await query('temperature{room="kitchen"}'), '21.5');
  t.equal(await query('plain + jobs_total + jobs + done_total'), '10');
});

t.test('good .prom files give the samples that node_exporter gives', async (t) => {
  const w = await mounted(t, { source: false, args: ['--metrics', '0'] });
  w.put(
    'a.prom',
    `# a comment
# HELP x_temp With a \\\\ and a \\n.
# TYPE x_temp gauge
x_temp{b="1",a="q\\"\\\\\\n é"} -1.5e3
x_temp{a="2"} +Inf
x_plain NaN
x_other{ a = "1" , }\t7
# TYPE x_jobs_total counter
x_jobs_total 12345678901234
# TYPE x_wait histogram
x_wait_bucket{le="0.00001",p="a"} 1
x_wait_bucket{le="1.0",p="a"} 2
x_wait_bucket{le="2500000",p="a"} 2
x_wait_bucket{le="+Inf",p="a"} 3
x_wait_sum{p="a"} 4.5
x_wait_count{p="a"} 3
x_wait_bucket{p="b",le="5"} 1
x_wait_count{p="b"} 2
# TYPE x_size summary
x_size{quantile="0.50"} 4
x_size{quantile="0.99"} 9
x_size_sum 20
x_size_count 5
`,
  );
  w.put('b.prom', '# HELP x_temp With a \\\\ and a \\n.\n# TYPE x_temp gauge\nx_temp{a="3",b=""} 0.1\n');
  await w.sh('cp $SRC/*.prom textfile');
  const address = await freeAddress();
  w.start([
    'prometheus-node-exporter',
    '--collector.disable-defaults',
    '--collector.textfile',
    `--collector.textfile.directory=${w.src}`,
    `--web.listen-address=${address}`,
  ]);
  const theirs = await eventually(() => get(`http://${address}/metrics`).catch(() => undefined));
  const samples = ({ body }) =>
    seriesOf(String(body))
      .filter(([name]) => name.startsWith('x_'))
      .sort();
  t.equal(samples(theirs).length, 20);
  t.strictSame(samples(await get(w.url)), samples(theirs));

  await w.sh(
    `printf '# TYPE o counter\\n# UNIT o x\\no_total 1 # {id="a"} 1\\n# TYPE i info\\ni_info{v="1"} 1\\n# TYPE u unknown\\nu 1\\n# EOF\\n' > textfile/om.prom`,
  );
  t.same(
    (await w.sh('cat metrics')).match(/^# TYPE (o|i|u).*/gm),
    ['# TYPE o_total counter', '# TYPE i_info gauge', '# TYPE u untyped'],
    'OpenMetrics types',
  );
});

t.test('no mix of names, labels and bytes breaks a scrape', async (t) => {
  const w = await mounted(t, { source: false, args: ['--metrics', '0'] });
  const joined = (parts, maxLength, glue = '') => fc.array(parts, { maxLength }).map((list) => list.join(glue));
  const name = fc
    .tuple(
      fc.constantFrom('a', 'a', 'b', 'a:b', 'livefs', 'livefs_open_handles', '9', 'é'),
      fc.constantFrom('', '', '_total', '_sum', '_count', '_bucket', '_info', '_created', '_created_total'),
    )
    .map((parts) => parts.join(''));
  const label = fc.constantFrom('x', 'x', 'y', 'le', 'quantile', '__name__', '', 'a-b');
  const value = joined(
    fc.constantFrom(
      '1',
      '1.0',
      '+Inf',
      'v',
      '"',
      '\\',
      '\\n',
      '\\"',
      '\n',
      '\r',
      ' ',
      ',',
      '=',
      '}',
      '#',
      '\xff',
      '\xc3\xa9',
      '\x1b',
    ),
    2,
  );
  const number = fc.constantFrom('1', '1', '0.5', '-1', 'NaN', '1e999', '1 5', 'x', '');
  const line = fc.oneof(
    {
      weight: 4,
      arbitrary: fc
        .tuple(
          name,
          joined(
            fc.tuple(label, value).map(([l, v]) => `${l}="${v}"`),
            2,
            ',',
          ),
          number,
        )
        .map(([n, l, v]) => `${n}{${l}} ${v}`),
    },
    fc
      .tuple(name, fc.constantFrom('counter', 'gauge', 'histogram', 'summary', 'info', 'x'))
      .map(([n, type]) => `# TYPE ${n} ${type}`),
    fc.tuple(name, value).map(([n, help]) => `# HELP ${n} ${help}`),
    fc.constantFrom(
      '# TYPE a histogram\na_bucket{le="1"} 1',
      '# TYPE b summary\nb{quantile="0.5",x="1"} 1\nb_sum 1',
      '# TYPE a histogram\na_bucket{le="1",x="2"} 2\na_bucket{le="2",x="2"} 1',
      '# TYPE a histogram\na_bucket{le="-1",x="3"} 0.5\na_sum{x="3"} -1',
      '# TYPE b summary\nb{quantile="2"} -1',
      '# TYPE a_total counter\na_total 1',
      '{"a.total","x.y"="1"} 1',
      'a_total{x_y="1"} 1',
      '# EOF',
      '\0',
    ),
  );
  const file = fc
    .tuple(
      name,
      joined(
        fc.tuple(label, value).map(([l, v]) => `,${l}=${v}`),
        2,
      ),
    )
    .map((parts) => parts.join(''));
  const publication = fc.oneof(
    fc
      .tuple(fc.constantFrom('values/', 'counters/', 'streams/'), file, number)
      .map(([folder, path, text]) => [folder + path, text]),
    fc.tuple(value, joined(line, 3, '\n')).map(([path, text]) => [`textfile/f${path}.prom`, text]),
  );
  let published = 0;
  const scrapes = [];
  const property = fc.asyncProperty(fc.array(publication, { minLength: 40, maxLength: 60 }), async (publications) => {
    await w.py(
      `
      for folder in [b'values/', b'counters/', b'streams/', b'textfile/']:
          for name in os.listdir(folder): os.unlink(folder + name)
      for path, text in json.load(sys.stdin): code(write, path.encode('latin1'), text)
      out(0)`,
      { input: JSON.stringify(publications) },
    );
    const { body } = await get(w.url);
    // Status 3 is for style, such as a counter without _total.
    const { status, stderr } = await run(['promtool', 'check', 'metrics'], { input: body });
    if (status !== 0 && status !== 3) throw new Error(stderr);
    const series = seriesOf(String(body)).map(([key]) => key);
    if (new Set(series).size !== series.length) throw new Error('a series is repeated');
    scrapes.push(await bothFormats(w));
    published += series.filter((key) => !key.startsWith('livefs_')).length;
  });
  await t.resolves(fc.assert(property, { seed: 6, numRuns: 40, includeErrorInReport: true }));
  await t.resolves(validate(...scrapes), 'the reference parsers take every scrape');
  t.ok(published > 80, `${published} series got through`);
  t.equal(await (await prometheus(w))('up'), '1', 'Prometheus takes the OpenMetrics form too');
});

t.test('a compressed scrape is the plain one, whichever parts of it have changed', async (t) => {
  const w = await mounted(t, { source: false, args: ['--metrics', '0'] });
  const write = (name, count) => `seq -f 'm{file="${name}",n="%g"} '$RANDOM ${count} > textfile/${name}.prom`;
  const ours = (body) => String(body).replace(/^livefs_.*\n/gm, '');
  const steps = [
    [...'abcd'].map((name) => write(name, 900)).join(';'),
    ':',
    ':',
    write('b', 900),
    write('c', 5),
    'rm textfile/a.prom',
  ];
  for (const step of steps) {
    await w.sh(step);
    const packed = await get(w.url, { 'accept-encoding': 'gzip' });
    t.equal(ours(zlib.gunzipSync(packed.body)), ours((await get(w.url)).body), step);
  }
});

t.test('a folder that holds prom-client gives its metrics', async (t) => {
  const before = async (w) => {
    await w.sh(`
      mkdir -p src/pkg/node_modules; cd src/pkg; cp -r ${ROOT}/dist ${ROOT}/package.json .
      ln -s ${ROOT}/node_modules/* node_modules; rm node_modules/prom-client; cp -r ${ROOT}/node_modules/prom-client node_modules`);
    w.entry = `${w.src}/pkg/dist/entry.cjs`;
  };
  const w = await mounted(t, { before, protect: true });
  for (const first of [':', 'livefs reload .'])
    t.match(
      await w.sh(`${first}; cat .livefs/metrics`),
      /^livefs_operation_duration_seconds_bucket{op="lookup",le="10"} [1-9]/m,
    );
});

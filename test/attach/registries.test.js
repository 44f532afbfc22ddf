// What a mount makes of the registries of attached programs.
import fs from 'node:fs';
import t from 'tap';
import { bothFormats, expectSamples, nodeProgram, pythonProgram, samples, validate } from '../support/apps.js';
import { mounted, ROOT, serve, workspace } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';

const stats = (t, ...args) => mounted(t, { source: false, args: ['--metrics', '0', ...args] });

t.test("a scrape leaves the program's own series as they were", async (t) => {
  const w = await stats(t);
  const app = nodeProgram(w);
  const before = await app.do(`
    registry.setDefaultLabels({ shard: 'none' });
    const g = new prom.Gauge({ name: 'g', help: 'G.', labelNames: ['shard'] });
    g.set({ shard: 0 }, 1); g.set(2);
    await join({ name: 'shop', registry });
    return registry.metrics()`);
  await expectSamples(t, w, /^g/, ['g{app="shop",shard="0"} 1', 'g{app="shop",shard="none"} 2']);
  t.equal(await app.do('return registry.metrics()'), before);

  await app.do(
    `await fs.detach(); globalThis.text = ''; await join({ name: 'own', registry: { metrics: () => text } })`,
  );
  for (const [text, wanted] of [
    ['m{a="} 1"} 1', 'm{a="} 1",app="own"} 1'],
    ['m{a="} 1"} 2e3', 'm{a="} 1",app="own"} 2000'],
    ['m{a="} 2"} 2e3', 'm{a="} 2",app="own"} 2000'],
    ['m 5', 'm{app="own"} 5'],
    ['m +Inf', 'm{app="own"} +Inf'],
    ['m -0.5', 'm{app="own"} -0.5'],
  ]) {
    await app.do(`globalThis.text = ${JSON.stringify(text)}`);
    await expectSamples(t, w, /^m/, [wanted], text);
  }
});

for (const how of ['attach', 'mount']) {
  t.test(`reading takes no stall away from the endpoint, with ${how}()`, async (t) => {
    const w = how === 'attach' ? await stats(t) : workspace(t);
    const app = nodeProgram(w);
    const url = await app.do(`
      prom.collectDefaultMetrics();
      if (${how === 'attach'}) return join({ name: 'shop', registry });
      return (await mount(process.env.MNT, { registry, metrics: 0 })).metricsUrl`);
    w.url ??= url;
    const lag = async () => {
      const pattern = /^nodejs_eventloop_lag_(max|min|p50)_/;
      const lines = await eventually(async () => ((found) => found.length > 0 && found)(await samples(w, pattern)));
      return lines.map((line) => Number(line.split(' ')[1]));
    };
    const stall = 'for (const end = Date.now() + 1500; Date.now() < end; );';
    await sleep(300);
    // One read waits through the stall, and the others follow it.
    await app.do(`setTimeout(() => { console.log('stalls'); ${stall} console.log('goes on') }, 50)`);
    await app.shows('stalls');
    await w.sh('cat $MNT/metrics');
    await app.shows('goes on');
    await w.sh('sleep 0.3; livefs top $MNT; cat $MNT/metrics $MNT/metrics');
    const [max, min, median] = await lag();
    t.ok(max >= 1.49 && min <= median && median < 0.5, `the stall is scraped: ${[min, median, max]}`);
    await sleep(100);
    t.ok((await lag())[0] < 1.49, 'once');
  });
}

t.test('the busy worker shows, even while it does not answer', async (t) => {
  const w = await stats(t);
  const [idle, busy] = [nodeProgram(w), nodeProgram(w)];
  await idle.do(`prom.collectDefaultMetrics(); await join({ name: 'shop', instance: 'idle', registry })`);
  await busy.do(`await join({ name: 'shop', instance: 'busy', registry }); setTimeout(() => { for (;;); })`);
  const cpu = async () => (await samples(w, /^livefs_application_cpu/)).map((line) => Number(line.split(' ')[1]));
  const before = await cpu();
  const after = await eventually(async () => ((now) => now[0] > before[0] + 0.5 && now)(await cpu()));
  t.ok(after[1] < before[1] + 0.25);
  await eventually(async () => (await samples(w, /^process_cpu_seconds_total\{app="shop"\}/)).length === 1);
});

t.test('the totals of a summary outlast its workers and the mount', async (t) => {
  const w = workspace(t);
  const options = { source: false, args: ['--metrics', '0', '--state', `${w.dir}/state`] };
  await serve(w, options);
  const [node, python] = [nodeProgram(w), pythonProgram(w)];
  await node.do(`
    new prom.Summary({ name: 'size', help: 'S.', labelNames: ['zone'] }).observe({ zone: 'a' }, 5);
    await join({ name: 'shop', instance: 1, registry, summaryTotals: true })`);
  await python.do(`
prom.Summary('size', 'S.', ['zone'], registry=registry).labels('a').observe(2)
prom.Histogram('drift', 'D.', buckets=[-1, 1], registry=registry).observe(-3)
fs = livefs.attach(os.environ['MNT'], name='shop', instance=2, registry=registry, summary_totals=True)`);
  const pattern = /^(size|drift)\w*_(count|sum)/;
  const totals = ['size_totals_count{app="shop",zone="a"} 2', 'size_totals_sum{app="shop",zone="a"} 7'];
  await expectSamples(t, w, /^size_totals/, totals);
  t.match(await validate(await bothFormats(w)), { size: 'summary', size_totals: 'summary' });
  await Promise.all([node.kill(), python.kill()]);
  await w.server.stop();
  await serve(w, options);
  await expectSamples(t, w, pattern, ['drift_count{app="shop"} 1', ...totals], 'negative bounds get no sum');
});

t.test("Python's gauge histogram falls as well as rises", async (t) => {
  const w = await stats(t);
  const app = pythonProgram(w);
  await app.do(`
from prometheus_client.core import GaugeHistogramMetricFamily
class Queue:
    def collect(self): yield GaugeHistogramMetricFamily('age', 'Ages.', [('1.0', 1), ('+Inf', size)], gsum_value=9)
size = 0; registry.register(Queue())
fs = livefs.attach(os.environ['MNT'], name='shop', instance=1, registry=registry)`);
  for (const size of [5, 3, 4, 2]) {
    await app.do(`size = ${size}`);
    await expectSamples(t, w, /^age_(bucket.*Inf|gcount)/, [
      `age_bucket{app="shop",le="+Inf",worker="1"} ${size}`,
      `age_gcount{app="shop",worker="1"} ${size}`,
    ]);
  }
  t.match(await validate(await bothFormats(w)), { age_bucket: 'gauge' });
});

t.test('a multiprocessing worker hands over its last counts', async (t) => {
  const w = await stats(t);
  fs.copyFileSync(`${ROOT}/clients/python/livefs.py`, `${w.dir}/livefs.py`);
  fs.writeFileSync(
    `${w.dir}/pool.py`,
    `
import concurrent.futures, multiprocessing, os, livefs, prometheus_client as prom
jobs = prom.Counter('jobs', 'Jobs.')
def join(): livefs.attach(os.environ['MNT'], name='pool', instance=os.getpid(), registry=prom.REGISTRY)
def work(count): jobs.inc(count)
def both(): join(); work(1)
if __name__ == '__mp_main__' and 'EARLY' in os.environ: join()
if __name__ == '__main__':
    def run(method, *work):
        worker = multiprocessing.get_context(method).Process(None, work[0], args=work[1:]); worker.start(); worker.join()
    if 'EARLY' in os.environ: run('forkserver', work, 100); raise SystemExit
    for method in 'fork', 'spawn', 'forkserver': run(method, both)
    with concurrent.futures.ProcessPoolExecutor(2, initializer=join) as pool: list(pool.map(work, [10] * 4))`,
  );
  await w.sh('/usr/bin/python3 -B pool.py; EARLY=1 /usr/bin/python3 -B pool.py', { cwd: w.dir });
  await expectSamples(t, w, /^(jobs_total|livefs_application_up)/, ['jobs_total{app="pool"} 143']);
});

t.test('so does one that its pool terminates, and one that is busy in C still dies at once', async (t) => {
  const w = await stats(t);
  fs.copyFileSync(`${ROOT}/clients/python/livefs.py`, `${w.dir}/livefs.py`);
  fs.writeFileSync(
    `${w.dir}/pool.py`,
    `
import multiprocessing, os, signal, time, livefs, prometheus_client as prom
jobs = prom.Counter('jobs', 'Jobs.')
def join():
    attachment = livefs.attach(os.environ['MNT'], name='pool', instance=os.getpid(), registry=prom.REGISTRY)
    while not attachment.attached: time.sleep(0.01)
def work(count): jobs.inc(count); return signal.getsignal(signal.SIGTERM)
def spin(): open('spinning', 'w').close(); sum(range(10 ** 15))
def ignore(): signal.signal(signal.SIGTERM, signal.SIG_IGN); join()
if __name__ == '__mp_main__' and 'EARLY' in os.environ: join()
if __name__ == '__main__':
    for method, initializer in ('fork', join), ('forkserver', join), ('spawn', None):
        if not initializer: os.environ['EARLY'] = '1'
        with multiprocessing.get_context(method).Pool(3, initializer) as pool:
            assert set(pool.map(work, [1] * 100)) == {signal.SIG_DFL}
    with multiprocessing.get_context('fork').Pool(1, ignore) as pool:
        assert pool.map(work, [1, 1], 1) == [signal.SIG_IGN] * 2
        pool.close(); pool.join()
    with multiprocessing.get_context('fork').Pool(1, join) as pool:
        pool.apply(work, [0]); pool.apply_async(spin)
        while not os.path.exists('spinning'): time.sleep(0.01)`,
  );
  await w.sh('/usr/bin/python3 -B pool.py', { cwd: w.dir });
  await expectSamples(t, w, /^jobs_total/, ['jobs_total{app="pool"} 302']);
});

t.test("whatever changes in a registry between scrapes, they have prom-client's own text", async (t) => {
  const w = await stats(t);
  const app = nodeProgram(w);
  await app.do(`
    globalThis.reused = { a: 'x' }; globalThis.odd = ['p'];
    globalThis.g = new prom.Gauge({ name: 'g', help: 'Two\\nlines.', labelNames: ['a', 'b'] });
    globalThis.h = new prom.Histogram({ name: 'h', help: 'H.', labelNames: ['a'], buckets: [1] });
    await join({ name: 'shop', registry })`);
  const partsOf = (line) => line.split(/[{},]| (?=\S+$)/).filter((part) => part && part !== 'app="shop"');
  const plain = (lines) => lines.map((line) => partsOf(line).sort().join(' ')).sort();
  for (const step of [
    `g.set(reused, 1); h.observe({ a: 'x' }, 0.5)`,
    `g.set(reused, 2); h.observe({ a: 'x' }, 3); jobs.inc(); depth.set(-0.5)`,
    `reused.a = 'y\\n"'`,
    `g.set({ a: 'z' }, Infinity)`,
    `g.set({ a: 'z' }, 4); h.observe({ a: 'x' }, 1)`,
    `g.remove({ a: 'z' }); g.set({ b: 'z' }, 4)`,
    `g.set({ a: odd }, 5)`,
    `odd[0] = 'q'`,
    `g.reset(); registry.removeSingleMetric('depth')`,
  ]) {
    const own = (await app.do(`${step}; return registry.metrics()`)).split('\n').filter((line) => /^\w/.test(line));
    let found;
    const isSame = async () => String((found = plain(await samples(w)))) === String(plain(own));
    await eventually(isSame).catch(() => {});
    t.same(found, plain(own), step);
  }
  await app.do(`g.set(1)`);
  await expectSamples(t, w, /^g/, ['g{app="shop"} 1']);
  await app.do(`registry.setDefaultLabels({ zone: 'a' })`);
  await expectSamples(t, w, /^g/, ['g{app="shop",zone="a"} 1'], 'a new default label');
});

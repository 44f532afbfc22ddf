import fs from 'node:fs';
import t from 'tap';
import { mountsUnder, ROOT, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

/** Runs a program that has mounted as `live`, and waits until its body has run. */
async function host(t, body, options = '{}') {
  const w = workspace(t);
  fs.mkdirSync(`${w.dir}/node_modules`);
  fs.symlinkSync(ROOT, `${w.dir}/node_modules/livefs`);
  fs.symlinkSync(`${ROOT}/node_modules/prom-client`, `${w.dir}/node_modules/prom-client`);
  fs.writeFileSync(
    `${w.dir}/host.mjs`,
    `
    import fs from 'node:fs';
    import { mount } from 'livefs';
    import * as prom from 'prom-client';
    const live = await mount(process.env.MNT, ${options});
    const at = (name) => live.mountpoint + '/' + name;
    ${body};
    console.log('ready', live.metricsUrl);`,
  );
  w.app = w.start(['node', 'host.mjs']);
  await eventually(() => w.app.stdout.includes('ready') || !w.app.running);
  if (!w.app.stdout.includes('ready')) throw new Error(w.app.stderr);
  w.env.STATS = w.mnt;
  w.url = /ready (\S+)/.exec(w.app.stdout)[1];
  if (mountsUnder(w.dir).length > 0) w.cwd = w.mnt;
  return w;
}

t.test('files, folders, knobs and streams', async (t) => {
  const w = await host(
    t,
    `
    let [calls, slow, level, text] = [0, 0, 'info', ''];
    const clients = new Map([['é 1', { id: 1n, tags: new Set(['a']) }], ['a/b', 2]]);
    const events = live.stream('events', { size: 20 });
    live.file('text', () => 'as is'); live.file('a/b/number', () => 1.5); live.file('bytes', () => Buffer.from([255, 0])); live.file('empty', () => '');
    live.file('calls', () => ++calls); live.file('throws', () => { throw new Error('no sensor'); }); live.file('hangs', () => new Promise(() => {}), { timeout: '100ms' });
    live.file('cached', () => new Promise((resolve) => setTimeout(resolve, 200, ++slow)), { cache: '1h' });
    live.file('level', () => level, { write(given) { if (given === 'bad\\n') throw new Error('unknown level'); level = given.trim(); events.write(given); clients.set(level, 3); live.notify('cached'); } });
    live.file('doc', () => text, { multiline: true, write(given) { text = given; live.remove('a/b/number'); live.file('text', () => 'replaced'); } });
    live.dir('clients', { list: () => clients.keys(), read: async (id) => clients.get(id) });
    for (const [path, generate] of [['self/x', () => 1], ['/abs', () => 1], ['../up', () => 1], ['text/under', () => 1], ['a', () => 1], ['ok', 5]]) {
      try { live.file(path, generate); console.log('accepted', path); } catch {}
    }`,
  );
  t.notMatch(w.app.stdout, 'accepted');
  t.equal(
    await w.sh(
      'ls -lR > /dev/null; cat text a/b/number empty; od -An -tx1 bytes; cat calls; ls clients; tr -d " \\n" < "clients/é 1"',
    ),
    'as is1.5\n ff 00\n1\né 1\n{"id":"1","tags":["a"]}',
  );
  t.same(
    await w.py(
      `out([code(read, 'throws'), code(read, 'hangs'), code(read, 'clients/none'), code(write, 'text', 'x'), code(write, 'events', 'x', 'a')])`,
    ),
    ['EIO', 'ETIMEDOUT', 'ENOENT', 'EACCES', 'EACCES'],
  );
  t.match(await w.reasons(), /no sensor[^]*no answer within 100 ms/);
  t.equal(
    await w.sh('for i in $(seq 20); do cat cached & done | sort -u; wait'),
    '1\n',
    'concurrent opens share one call',
  );
  t.same(
    await w.py(`
    f = open('calls', 'rb', 0); first = f.read(1); read('calls'); rest = f.read(); f.seek(0); again = f.read()
    times = []
    for name in ['text', 'calls']: before = os.stat(name).st_mtime_ns; read(name); times.append(os.stat(name).st_mtime_ns != before)
    c = open('cached', 'rb', 0); c.read(); p = select.poll(); p.register(c, select.POLLPRI); quiet = p.poll(20)
    threading.Timer(0.05, write, ['level', 'debug\\n']).start(); woken = len(p.poll(5000)); c.seek(0)
    out([(first + rest).decode(), again.decode(), times, quiet, woken, c.read().decode()])`),
    ['2\n', '4\n', [false, true], [], 1, '2\n'],
  );
  t.match(await w.try('echo bad > level'), { status: 1, stderr: /Invalid argument/ });
  t.equal(
    await w.sh(
      '{ printf wa; printf rn; } > level; cat level clients/warn; for i in 1 2 3; do echo "line $i" > level; done; cat events',
    ),
    'warn3\nline 2\nline 3\n',
  );
  t.equal(await w.sh('{ echo a; echo b; } > doc; cat doc text; ls | grep -cx a || true'), 'a\nb\nreplaced0\n');
});

t.test('50 readers of a changing 1 MB file each get one whole snapshot', async (t) => {
  const w = await host(
    t,
    `let n = 0; live.file('big', () => { n++; return String(n % 10).repeat(1e6 + (n % 10) * 999); })`,
  );
  const whole = await w.py(`
    def reader(n):
        for way in range(3):
            if way == 2 and n % 2:
                shutil.copyfile('big', '/%s/copy%d' % (os.environ['DIR'], n)); data = read('/%s/copy%d' % (os.environ['DIR'], n)).encode()
            else:
                fd, data, size = os.open('big', os.O_RDONLY), b'', 997 + n * 1013
                while chunk := os.read(fd, size):
                    assert len(data) % size == 0, 'a short read before the end'
                    data += chunk
                assert os.fstat(fd).st_size == len(data); os.close(fd)
            assert data == data[:1] * (1000000 + int(data[:1]) * 999), (way, len(data), set(data))
    join([fork(reader, n) for n in range(50)]); out(True)`);
  t.equal(whole, true);
});

t.test("the application's registry is served, and cannot be broken by a publisher", async (t) => {
  const w = await host(
    t,
    `
    prom.collectDefaultMetrics();
    new prom.Histogram({ name: 'wait_seconds', help: 'Waits.', buckets: [1] }).observe(0.5);
    new prom.Gauge({ name: 'livefs_open_handles', help: 'A clash.' }).set(-1);
    const hits = new prom.Counter({ name: 'hits_total', help: 'Hits.', labelNames: ['url'] });
    for (const labels of [{ url: String.fromCharCode(0) }, { url: '' }, {}, { url: '/' }]) hits.inc(labels);
    live.file('block', () => { for (const end = Date.now() + 3000; Date.now() < end; ); return 1; })`,
    '{ registry: prom.register, metrics: 0 }',
  );
  await w.sh('echo 5 > values/wait_seconds_count');
  const text = await (await fetch(w.url)).text();
  t.same(text.match(/^(wait_seconds_count|livefs_open_handles|livefs_application_up) .*/gm), [
    'livefs_open_handles 0',
    'livefs_application_up 1',
    'wait_seconds_count 1',
  ]);
  t.same(
    text.match(/^hits_total.*/gm),
    ['hits_total 1', 'hits_total{url="/"} 1'],
    'odd labels cost only their own line',
  );
  t.match(await w.reasons(), /line \d+ of the application's registry is left out/);
  t.match(await w.sh('cat metrics'), /^process_resident_memory_bytes \d+$/m);
  t.equal(await w.py(`out(code(write, 'values/wait_seconds', '1'))`), 'EINVAL');
  t.match(
    await w.sh('cat block & sleep 0.2; cat metrics; wait'),
    /^livefs_application_up 0$/m,
    'a blocked application does not fail the scrape',
  );
});

t.test('a host that reads its own mount synchronously, or blocks, gets errors and hangs nothing', async (t) => {
  const w = await host(
    t,
    `
    live.file('own', () => 1, { timeout: 300, write() { console.log('applied late'); } });
    for (const act of [() => fs.readFileSync(at('own')), () => fs.writeFileSync(at('own'), 'x')]) try { act(); } catch (error) { console.log(error.code); }
    console.log(fs.readFileSync(at('self/status'), 'utf8').split(':')[0], String(await fs.promises.readFile(at('own'))));
    setTimeout(() => { fs.writeSync(1, 'blocked'); for (;;); }, 50)`,
  );
  await w.app.shows('blocked');
  t.match(w.app.stdout, /^ETIMEDOUT\nETIMEDOUT\npid 1\n/);
  t.same(await w.py(`out([code(read, 'own'), code(read, 'host/uptime')])`), ['ETIMEDOUT', 'ok']);
  await w.app.kill();
  await eventually(() => mountsUnder(w.dir).length === 0);
});

t.test('a host that is killed while it reads its own mount leaves nothing', async (t) => {
  const w = await host(
    t,
    `live.file('own', () => 1, { timeout: '1h' }); setTimeout(() => fs.readFileSync(at('own')), 10)`,
  );
  const reader = w.bg('sleep 0.1; echo reading; cat own');
  await reader.shows('reading');
  t.equal((await w.app.kill()).signal, 'SIGKILL');
  t.equal((await reader.done).status, 1);
  t.same(mountsUnder(w.dir), []);
});

t.test('the mount goes with unmount(), with the host, and with a killed server', async (t) => {
  const ways = [
    'await live[Symbol.asyncDispose](); await live.unmount(); live.stream("late").write("x")',
    'setTimeout(() => process.exit(0), 50)',
    `process.kill(JSON.parse(fs.readFileSync(at('self/status.json'))).pid, 'SIGKILL'); await live.closed`,
  ];
  for (const way of ways) {
    const w = await host(t, way);
    t.same([(await w.app.done).status, mountsUnder(w.dir)], [0, []], way);
  }
  await t.rejects(host(t, '', `{ shareWait: 'soon' }`), /shareWait: expected a duration/);
});

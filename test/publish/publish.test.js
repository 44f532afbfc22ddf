import t from 'tap';
import { AS_NOBODY, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';

const stats = (t, ...args) => mounted(t, { source: false, args: ['--metrics', '0', ...args] });
const samples = async (w) =>
  (await (await fetch(w.url)).text()).split('\n').filter((line) => line && !/^(#|livefs_)/.test(line));

t.test('counters', async (t) => {
  const w = await stats(t);
  await w.sh(
    'for i in $(seq 50); do sh -c "for j in \\$(seq 100); do echo 1 >> counters/jobs_total,queue=mail; done" & done; wait',
  );
  t.same(await samples(w), ['jobs_total{queue="mail"} 5000']);
  t.equal(
    await w.sh(
      `cd counters; echo 7 > c; printf '1\\r\\n\\n 2 \\n3' >> c; cat c; echo 0.1 > c; { printf 0.; printf '2\\n'; } >> c; cat c; printf '\\377\\3761\\0\\n\\0' >> c; cat c`,
    ),
    '13\n0.3\n1.3\n',
  );
  for (const bad of ['-1', 'x', '1,5', 'NaN', '1\\nx'])
    t.match(await w.try(`/bin/echo -e '${bad}' >> counters/c`), { status: 1, stderr: /Invalid argument/ }, bad);
  t.equal((await w.try(`bash -c 'exec >> counters/c; printf 12; kill -9 $$'; cat counters/c`)).stdout, '1.3\n');
});

t.test('removing a publication never makes a publisher fail', async (t) => {
  const w = await stats(t);
  const outcomes = await w.py(`
    held = os.open('values/v', os.O_WRONLY | os.O_CREAT); os.write(held, b'1'); os.close(os.dup(held)); os.unlink('values/v')
    anew = code(write, 'values/v', '2'); os.close(held); end = time.time() + 1
    def publish():
        while time.time() < end: write('counters/c', '1\\n', 'a'); write('textfile/t.prom', 'm 1\\n')
    publishers = [fork(publish) for _ in range(4)]
    while time.time() < end: code(os.unlink, 'counters/c'); code(os.unlink, 'textfile/t.prom')
    join(publishers); out([anew, read('values/v')])`);
  t.same(outcomes, ['ok', '2']);
});

t.test('readers and scrapes see only whole values, and the new one after close', async (t) => {
  const w = await stats(t);
  const found = await w.py(`
    from urllib.request import urlopen
    def scraped(): return [line for line in urlopen('${w.url}').read().decode().split('\\n') if line.startswith('v ')]
    seen = []
    for value in ['12345', '67890']:
        with open('values/v', 'wb', 0) as f:
            for digit in value: f.write(digit.encode()); seen.append(str([read('values/v') if code(read, 'values/v') == 'ok' else None, scraped(), os.listdir('values')]))
    stale = sum(write('values/v', str(i)) or scraped() != ['v %d' % i] for i in range(200))
    out([sorted(set(seen)), stale])`);
  t.same(found, [["['12345', ['v 12345'], ['v']]", '[None, [], []]'], 0]);
  t.equal((await w.try(`bash -c 'exec > values/v; printf 1; kill -9 $$'; cat values/v`)).stdout, '199');
  t.same(
    await w.py(`
    f = open('values/v', 'rb', 0); f.read(); p = select.poll(); p.register(f, select.POLLPRI); write('values/v', '199'); same = p.poll(50)
    threading.Timer(0.05, write, ['values/v', '5']).start(); woken = len(p.poll(5000)); f.seek(0); out([same, woken, f.read().decode(), p.poll(0)])`),
    [[], 1, '5', []],
    'poll wakes on a change',
  );
});

t.test('a value is the right number, or is not exported', async (t) => {
  const w = await stats(t);
  const right = [
    ' 21.5 ',
    '2.15e1',
    '21.5\\r\\n',
    '\\n+21.50\\n\\n',
    '\\357\\273\\27721.5',
    '\\377\\3762\\0001\\0.\\0005\\0\\r\\0\\n\\0',
    '\\376\\377\\0002\\0001\\0.\\0005',
  ];
  for (const text of right) t.same(await w.sh(`printf '${text}' > values/v`).then(() => samples(w)), ['v 21.5'], text);
  for (const text of ['21,5', '1,234', '1 234', '0x15', '21.5 C', '1\\n2', '1e999', '1_0', '2\\0001\\0', '\\351']) {
    await w.sh(`echo 1 > values/v; printf '${text}' > values/v; printf '${text}' | cmp - values/v`);
    t.same(await samples(w), [], text);
    t.match((await w.report('errors')).at(-1), { path: 'values/v', reason: /kept, but not exported/ });
  }
  t.match(await w.reasons(), /"21,5" is not a number: write it with a decimal point/);
});

t.test('names, renames and refusals', async (t) => {
  const w = await stats(t);
  await w.sh(`
    mkdir -p values/room,site=x; echo 1 > 'values/room,site=x/disk-free,b=",a=é'; echo 2 > values/t.tmp; echo 3 > values/.hidden; echo 4 > values/9lives
    f=$(mktemp values/XXXXXX.tmp); echo 5 > $f; mv $f values/t; echo 6 > values/t.new; mv values/t.new values/t; echo 7 > values/gone; rm values/gone
    printf '# HELP a one\\na{x="1"} 1' > textfile/a.prom; printf '# HELP a two\\r\\n\\r\\n  a{x="2",} 2 \\r\\n' > textfile/b.prom; echo junk > textfile/notes`);
  const good = ['room_disk_free{a="é",b="\\"",site="x"} 1', 't 6', 'a{x="1"} 1', 'a{x="2"} 2'];
  t.same(await samples(w), good);
  t.match(await w.sh('cat metrics'), '# HELP a one / two\n');
  t.ok(
    Math.abs((await w.metric('livefs_publication_update_timestamp_seconds{path="values/t"}')) - Date.now() / 1000) < 60,
  );

  const refusals = [
    ['textfile/b.prom', 'ok 1\\nbad{ 1\\n', /line 2: expected a label/],
    ['textfile/b.prom', 'a{x="1",y=""} 9\\n', /line 1: a\{x="1"\} is already published by textfile\/a.prom/],
    ['textfile/b.prom', '# TYPE a counter\\na{x="3"} 1\\n', /line 2: the counter a clashes with the untyped a/],
    ['textfile/b.prom', 'b 1 1700000000000', /timestamps/],
    ['textfile/b.prom', 'livefs_x 1\\n', /belong to livefs/],
    ['values/t,empty=', '1', /already published by values\/t/],
    ['counters/t', '1', /clashes with the gauge t/],
  ];
  for (const [path, text, reason] of refusals) {
    t.match(await w.try(`/usr/bin/printf '${text}' > ${path}`), { status: 1, stderr: /Invalid argument/ }, text);
    t.match((await w.report('errors')).at(-1), { path, reason });
  }
  t.match(await w.try('mv textfile/notes textfile/b.prom'), { status: 1 });
  t.same(await samples(w), good, 'the last good text stays');
  t.equal(await w.metric('livefs_publication_error{line="1",path="textfile/b.prom"}'), 1);
  t.equal(await w.metric('livefs_publication_errors_total'), 8);
  t.notMatch(
    await w.sh(`{ /bin/echo -n 'c '; /bin/echo 3; } > textfile/b.prom; cat metrics`),
    'path="textfile/b.prom"} 1\n',
  );
});

t.test('limits and expiry', async (t) => {
  const w = await stats(
    t,
    '--max-file-size',
    '1K',
    '--max-files',
    '4',
    '--max-series',
    '3',
    '--max-total-size',
    '2K',
    '--expire',
    'short*=300ms',
  );
  const codes = await w.py(`
    write('values/a', '1')
    codes = [code(write, 'values/a', '2' * 1025), read('values/a'), code(write, 'textfile/a.prom', 'b 1\\nc 1\\nd 1\\n')]
    codes += [code(write, 'values/' + name, 'x' * 1000) for name in 'bcd'] + [code(os.mkdir, 'values/' + name) for name in 'ef']
    for name in 'bc': os.unlink('values/' + name)
    os.rmdir('values/e'); out(codes + [metric('livefs_published_bytes'), metric('livefs_publications')])`);
  t.same(codes, ['EFBIG', '1', 'ENOSPC', 'ok', 'ok', 'ENOSPC', 'ok', 'ENOSPC', 1, 1]);
  t.match(await w.reasons(), /--max-file-size[^]*--max-series[^]*--max-total-size[^]*--max-files/);
  await w.sh('echo 1 > values/short');
  await eventually(async () => (await w.sh('ls values')) === 'a\n');
  t.same(await samples(w), ['a 1']);
  t.equal(
    await w.sh(
      'exec 3>> counters/short; echo 1 >&3; until [ ! -e counters/short ]; do sleep 0.05; done; echo 1 >&3; cat counters/short',
    ),
    '2\n',
  );
});

t.test('one user cannot change or remove what another published', async (t) => {
  const w = await stats(t, '--allow-other');
  await w.sh(
    `setpriv --reuid=1000 --regid=1000 --clear-groups sh -c 'umask 0; echo 1 > values/v; echo 1 >> counters/c; echo a >> streams/s; mkdir values/d; echo 1 > values/d/x'`,
  );
  const tries = [
    'echo 2 > values/v',
    'echo 1 >> counters/c',
    'echo b >> streams/s',
    'rm -f values/v',
    'rm -f values/d/x',
    'mv values/v values/w',
    'mv -f values/mine values/v',
    'chmod 666 values/v',
    'truncate -s 0 values/v',
    'touch values/v',
    'mv values/d values/e',
    'chmod 777 values',
    '/bin/echo 2 > values/v,a=',
  ];
  const nobody = (script) => w.try(`${AS_NOBODY.join(' ')} sh -c '${script}'`);
  t.equal((await nobody('echo 3 > values/mine')).status, 0);
  for (const script of tries) t.not((await nobody(script)).status, 0, script);
  t.same(
    (await samples(w)).filter((line) => !line.startsWith('e_')),
    ['v 1', 'c 1', 'd_x 1', 'mine 3'],
  );
});

t.test('tail -f follows a stream for longer than its buffer holds', async (t) => {
  const w = await stats(t, '--stream-size', '1K');
  await w.sh('echo start > streams/x');
  const tail = w.bg('exec tail -f -s 0.01 streams/x');
  await tail.shows('start\n');
  for (let from = 1; from < 3000; from += 100) {
    await w.sh(`seq ${from} ${from + 99} >> streams/x`);
    await tail.shows(`\n${from + 99}\n`);
  }
  t.same([tail.stdout, tail.stderr], [`start\n${await w.sh('seq 3000')}`, '']);
  t.equal(await w.sh('cat streams/x'), await w.sh('seq 2797 3000'), 'it keeps the last whole lines');
  await w.sh('seq 100000 >> streams/x');
  await tail.shows('\n100000\n');
  t.equal(await w.metric('livefs_stream_lines_total{stream="x"}'), 103_001);
});

t.test('renames during a long scrape never give two publications one path', async (t) => {
  const w = await stats(t);
  const doubled = await w.py(
    `
    for name in ['first', *('v,n=%d' % n for n in range(30000)), 'last']: write('values/' + name, '1')
    def swap():
        while True:
            for old, new in ('first', 'aside'), ('last', 'first'), ('aside', 'last'): os.rename('values/' + old, 'values/' + new)
    def doubled():
        series = [line.split()[0] for line in read('metrics').split('\\n') if line.startswith('livefs_publication_update')]
        assert len(series) == 30002, len(series)
        return len(series) - len(set(series))
    swapper = fork(swap)
    try: out([doubled() for _ in range(8)])
    finally: os.kill(swapper, signal.SIGKILL)`,
    { timeout: 240_000 },
  );
  t.strictSame(doubled, Array(8).fill(0));
});

import fs from 'node:fs';
import zlib from 'node:zlib';
import t from 'tap';
import { mounted } from '../support/mount.js';
import { checkViews } from '../support/views.js';

/** The server's zone is two hours ahead of UTC in May. */
const inBerlin = (t) => mounted(t, { protect: true, wrap: ['env', 'TZ=Europe/Berlin'] });
const epoch = (minute) => Date.parse(`2026-05-01T10:${minute}:30Z`);

/** Each writes a line at half a minute past 10:MM UTC. */
const FORMATS = {
  iso: (m) => `2026-05-01T10:${m}:30.123456Z up`,
  offset: (m) => `2026-05-01T15:${Number(m) + 30}:30+05:30 host app[1]: up`,
  basic: (m) => `20260501T10${m}30Z up`,
  python: (m) => `2026-05-01 12:${m}:30,123 - root - INFO - up`,
  bracketed: (m) => `\x1b[32m[2026-05-01 05:${m}:30 -0500]\x1b[0m up`,
  levelFirst: (m) => `INFO  [main] 2026-05-01 12:${m}:30 up since 2020-01-01 00:00:00`,
  logfmt: (m) => `level=info ts=2026-05-01T10:${m}:30.5Z msg=up`,
  postgres: (m) => `2026-05-01 10:${m}:30.123 UTC [7] LOG:  up`,
  nginxError: (m) => `2026/05/01 12:${m}:30 [error] 7#7: down`,
  common: (m) => `::1 - ann [01/May/2026:03:${m}:30 -0700] "GET /?at=2020-01-01T00:00:00 HTTP/1.1" 200 2`,
  tomcat: (m) => `01-May-2026 12:${m}:30.123 INFO up`,
  syslog: (m) => `May  1 12:${m}:30 host app[1]: since 2020-01-01 00:00:00`,
  syslogWire: (m) => `<34>May  1 12:${m}:30 host app: up`,
  rfc5424: (m) => `<34>1 2026-05-01T10:${m}:30.003Z host app - - - up`,
  apacheError: (m) => `[Fri May 01 12:${m}:30.123456 2026] [core:error] down`,
  javaLogging: (m) => `May 01, 2026 12:${m}:30 PM Main main`,
  pino: (m) => `{"level":30,"req":{"time":1600000000000},"time":${epoch(m)},"msg":"2020-01-01T00:00:00Z"}`,
  zap: (m) => `{"time":12.5,"ts":${epoch(m) / 1000}.25}`,
  docker: (m) => `{"log":"${'\\"long\\" '.repeat(9000)}","time":"2026-05-01T10:${m}:30.123456789Z"}`,
  journal: (m) => `{ "__REALTIME_TIMESTAMP" : "${epoch(m)}000" }`,
  mongo: (m) => `{"t":{"$date":"2026-05-01T10:${m}:30.000+00:00"}}`,
};
const TRACE = 'Traceback (most recent call last):\n  File "a.py", due 2020-01-01 00:00:00\n\nValueError\n';

t.test('the times of common logs', async (t) => {
  const w = await inBerlin(t);
  const span = '2026-05-01T10:05Z..2026-05-01T10:07Z';
  const cases = Object.entries(FORMATS).map(([name, line]) => {
    const entries = ['04', '05', '06', '07', '08'].map((minute) => `${line(minute)}\n${TRACE}`);
    return [name, entries.join(''), { [span]: entries.slice(1, 4).join('') }];
  });
  const [, text, wanted] = cases[0];
  cases.push(
    ['utf16', Buffer.from(`\ufeff${text}`, 'utf16le'), wanted],
    ['gzip', zlib.gzipSync(text), wanted],
    ['cr', text.replaceAll('\n', '\r'), { [span]: wanted[span].replaceAll('\n', '\r') }],
    ['padded', `${'\0'.repeat(300_000)}${text}${'\0'.repeat(300_000)}`, { ...wanted, '2026-05-01..': text }],
  );
  // Syslog's year is that of the file.
  const put = w.put;
  w.put = (name, content) => (put(name, content), fs.utimesSync(`${w.src}/${name}`, 0, new Date('2026-06-01')));
  await checkViews(t, w, 'time', cases);
});

t.test('spans', async (t) => {
  const w = await inBerlin(t);
  const lines = ['04-30T21:59:59', '04-30T22:00:00', '05-01T10:05:00', '05-01T10:05:00.250', '05-01T10:07:59.999'].map(
    (time) => `2026-${time}Z x\n`,
  );
  const of = (...indexes) => indexes.map((index) => lines[index]).join('');
  const ago = (minutes) => `${new Date(Date.now() - minutes * 60_000).toJSON()} x\n`;
  const recent = [ago(3000), ago(80), ago(20), ago(2)];
  const refused = ['x', '10', '-10m', '2026-02-30', '2026-05-01T25:00', '2026-05-02..2026-05-01', '1..2..3', '-5y..'];
  await checkViews(t, w, 'time', [
    [
      'a.log',
      `banner\n${lines.join('')}`,
      {
        '2026-05-01': of(1, 2, 3, 4),
        '2026-04': of(0),
        '..2026-04-30': `banner\n${of(0)}`,
        '2026-05-01T12:05': of(2, 3),
        '2026-05-01 12:05:00.2..': of(3, 4),
        '2026-05-01T10:05:00.000Z': of(2),
        '2026-05-01T10:06Z..10:07': of(4),
        '2026-05-01T06:05-04:00..2026-05-01T10:07:58Z': of(2, 3),
        '2027-01-01..': '',
        ...Object.fromEntries(refused.map((name) => [name, 'EINVAL'])),
      },
    ],
    [
      'b.log',
      recent.join(''),
      { '-10m..': recent[3], '-1h30m..-10m': recent[1] + recent[2], '..-1d': recent[0], 'now..': '' },
    ],
    ['c.log', `${of(2)}Caused by: expired at 2020-01-01 00:00:00\n`.repeat(2), { '2020-01-01': '' }],
    ['empty', '', { '-1h..': '' }],
    ['plain', 'no\ntimes, 12:00\n', { '-1h..': 'EINVAL' }],
  ]);
  t.match(await w.reasons(), /"x" is not a time[^]*write -10m\.\.[^]*no such time[^]*ends before[^]*no time was found/);

  const newYear = `printf 'Dec 31 23:59:59 h a\\nJan  1 00:00:01 h b\\n' > s; touch -d 2021-01-02 s`;
  t.equal(await w.sh(`${newYear}; cat s@time/2021-01 s@time/2020-12-31 | cut -c 19`), 'b\na\n');
  t.equal(await w.sh(`: > b.log; cat b.log@history/1@time/-10m..`), recent[3], 'of an earlier version');
  const today = await w.py(`
    import datetime
    def look():
        now = datetime.datetime.now(datetime.timezone.utc); write('today', now.isoformat() + ' x\\n')
        return read('today@time/' + now.strftime('%H:%MZ')) == read('today')
    # Midnight can come between the two steps, but not twice.
    out(look() or look())`);
  t.ok(today, "a time with no date is today's");
});

t.test('a large log gives what a filter over all its lines gives', async (t) => {
  const w = await inBerlin(t);
  const { wrong, read } = await w.py(`
    import datetime
    random.seed(11); wrong = []; first = 1777629600
    def stamp(second): return datetime.datetime.fromtimestamp(second, datetime.timezone.utc).strftime('%Y-%m-%dT%H:%M:%SZ')
    def entry(second):
        trace = '\\tat a.B(C.java:1)\\n' * random.choice([0] * 200 + [5] * 20 + [900])
        return second, '%s é %s\\n%s' % (stamp(second), 'x' * random.randrange(40), trace)
    even = [first + n // 20 for n in range(16000)]
    logs = {
        'even': even, 'jitter': [second + random.randrange(-8, 8) for second in even], 'same': [first + n // 6000 for n in range(16000)],
        'joined': even[::2] + even[1::2], 'reversed': even[::-1], 'utf16': even,
    }
    def bytes_read(): return int(read('/proc/%d/io' % ${w.pid}).split()[1])
    for name, seconds in logs.items():
        entries = [entry(second) for second in seconds]
        open(SRC + '/' + name, 'wb').write(''.join(text for _, text in entries).encode('utf-16' if name == 'utf16' else 'utf-8'))
        for _ in range(3 if name in ('joined', 'reversed') else 15):
            start = random.choice(seconds) + random.choice([0, 0, 0, -900, 900]); end = start + random.choice([0, 1, 30, 400])
            for a, b in [(start, end), random.choice([(start, None), (None, end)])]:
                span = '%s..%s' % (stamp(a) if a else '', stamp(b) if b else '')
                wanted = ''.join(text for second, text in entries if (a or 0) <= second <= (b or 1e10))
                if read(name + '@time/' + span).encode('latin1').decode() != wanted: wrong.append([name, span])
    with open(SRC + '/huge', 'w') as file:
        for second in range(first, first + 2000): file.write((stamp(second) + ' ' + 'x' * 78 + '\\n') * 500)
    before = bytes_read(); assert len(read('huge@time/' + stamp(first + 1234))) == 50000
    out(dict(wrong=wrong, read=bytes_read() - before))`);
  t.strictSame(wrong, []);
  t.ok(read > 50_000 && read < 2e6, `${read} bytes were read of 100 MB`);
});

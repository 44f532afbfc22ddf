import t from 'tap';
import { nodeProgram } from '../support/apps.js';
import { AS_NOBODY, mounted } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';
import { sized } from '../support/size.js';

const NOBODY = AS_NOBODY.join(' ');
const linesOf = (text) => text.split('\n').filter(Boolean);

async function stats(t, { args = [], ...options } = {}) {
  const w = await mounted(t, { source: options.protect === true, args, ...options });
  w.cwd = w.env.STATS;
  w.past = async (path, as = '') =>
    linesOf(await w.sh(`${as} cat series/${path}`)).map((line) => {
      const words = line.split(' ');
      return { time: Date.parse(words[0]), series: words.slice(1, -1).join(' '), value: Number(words.at(-1)) };
    });
  w.values = async (...asked) => (await w.past(...asked)).map(({ value }) => value);
  return w;
}

for (const [where, options] of Object.entries({
  'under protect': { protect: true },
  ...sized({ 'on a mount': {}, 'with fuse-native': { driver: 'fuse-native' } }, {}),
}))
  t.test(`series/ has every family, and its past, ${where}`, async (t) => {
    const w = await stats(t, options);
    const app = nodeProgram(w);
    await app.do(`depth.set(7); await join({ name: 'shop', instance: 2, registry })`);
    t.equal(await w.sh('cat series/depth'), 'depth{app="shop",worker="2"} 7\n', 'before any scrape');
    await app.do('depth.set(8)');
    await w.sh(`
      for n in 10 9 12345; do echo $n > values/depth,of=cron; cat series/depth > /dev/null; done
      printf '# TYPE h histogram\\nh_bucket{le="+Inf"} 2\\nh_sum 3\\nh_count 2\\n{"a.b"} 1\\n' > textfile/h.prom`);
    t.same(linesOf(await w.sh('sort series/depth')), ['depth{app="shop",worker="2"} 8', 'depth{of="cron"} 12345']);
    t.equal(await w.sh('cat series/h series/a_b'), 'h_bucket{le="+Inf"} 2\nh_sum 3\nh_count 2\na_b 1\n');
    const inMetrics = await w.sh(`awk '$2 == "TYPE" { print $3 }' metrics | sort`);
    t.equal(await w.sh('ls series | sort'), inMetrics);
    await w.sh('for name in series/*; do grep -q . $name; done');
    for (const name of ['nothing', 'nothing@past/5m', 'depth@past/soon', 'depth@line/1', 'a.b'])
      t.match(await w.try(`cat series/${name}`), { status: 1, stderr: /No such file/ }, name);
    t.match(await w.reasons(), /expected a duration/);
    t.match(await w.try('echo 1 > series/depth'), { status: 1 });

    await app.kill();
    await w.sh('rm values/depth,of=cron; while [ -e shop ]; do sleep 0.1; done; cat metrics > /dev/null');
    const past = await w.past('depth@past/5m');
    const valuesOf = (label) => past.filter(({ series }) => series.includes(label)).map(({ value }) => value);
    t.same(
      [valuesOf('cron'), [...new Set(valuesOf('shop'))]],
      [
        [10, 9, 12345],
        [7, 8],
      ],
      'of what has gone too',
    );
    t.ok(past.every(({ time }, at) => time >= (past[at - 1]?.time ?? Date.now() - 60_000) && time <= Date.now()));
    await w.sh(`printf '# TYPE h histogram\\nh_bucket{le="+Inf"} 4\\nh_sum 5\\nh_count 4\\n' > textfile/h.prom`);
    t.same(await w.values('h@past/1m'), [2, 3, 2, 4, 5, 4]);
  });

t.test('the past is bounded in time and in memory', async (t) => {
  const w = await stats(t, { args: ['--past', '2s', '--past-size', '1M', '--sample', '100ms'] });
  await w.sh('echo 1 > values/t; echo 2 > values/t; echo 5 > values/steady');
  await nodeProgram(w).do(`
    new prom.Gauge({ name: 'asked', help: 'A.', collect() { this.inc() } }); await join({ name: 'shop', registry })`);
  await sleep(2100);
  const asked = await w.values('asked@past/1h');
  t.ok(asked.length >= 5 && asked.length <= 23, `samples come with no scraper: ${asked}`);
  const began = Date.now() - 2000;
  const [first, ...rest] = await w.sh('echo 3 > values/t').then(() => w.past('t@past/1h'));
  t.same([first.value, first.time >= began, rest.length], [2, true, 1], 'it starts with what stood then');

  await w.sh('for ((n = 0; n < 500; n++)); do echo 1 >> counters/hot; done');
  const hot = await w.values('hot@past/1m');
  t.ok(hot.length < 100 && hot.at(-1) === 500, 'a busy counter is thinned');
  await w.sh(`echo 6 > values/steady; for n in $(seq 12); do seq -f 'big{n="%g"} '$n 4000 > textfile/big.prom; done`);
  await eventually(async () => (await w.metric('livefs_past_bytes')) <= 1 << 20);
});

t.test('the past outlasts a reload and a crash, and stays private', async (t) => {
  const w = await stats(t, { protect: true });
  const both = (n) => `echo ${n} > values/t; echo 1 >> histograms/h; (umask 077; echo ${n} > values/t,of=root)`;
  await w.sh(`${both(1)}; ${both('NaN')}; ${both(3)}`);
  const before = await w.sh('cat series/h@past/5m');
  await w.sh('livefs reload $MNT');
  t.equal((await w.sh('cat series/h@past/5m')).replace(/^\S+/gm, ''), before.replace(/^\S+/gm, ''));
  await w.sh(`${both(4)}; kill -9 $(awk '/^pid/ { print $2 }' self/status); ${both(5)}`);
  t.same(await w.values('t@past/5m', NOBODY), [1, NaN, 3, 4, 5]);
  t.equal((await w.past('t@past/5m')).length, 10);
});

t.test('a flood gives up its own samples first', async (t) => {
  const w = await stats(t, { args: ['--past-size', '1M'] });
  await w.sh(`
    for n in 1 2 3; do echo $n > values/t; done
    for n in $(seq 30); do seq -f 'big{n="%g",m="'$n'"} 1' 3000 > textfile/big.prom; done`);
  t.ok((await w.metric('livefs_past_bytes')) <= 1 << 20);
  t.same(await w.values('t@past/5m'), [1, 2, 3]);
  t.notMatch(await w.sh('cat series/big@past/5m'), 'm="1"');
});

t.test('series/ shows a user only what they could read', async (t) => {
  const w = await stats(t, { args: ['--allow-other'] });
  await w.sh(`
    echo 1 > values/t,of=all; echo 2 > values/t,of=all
    echo 31 > values/t,of=later; echo 32 > values/t,of=later; chmod 600 values/t,of=later
    umask 077
    echo 41 > values/secret; echo 42 > values/secret; echo 51 > values/secret_gone; rm values/secret_gone
    echo 61 > values/opened; echo 3 > values/opened; echo 4 > values/new.tmp; chmod 644 values/new.tmp
    mv values/new.tmp values/opened; stat series/secret series/secret@past/5m series/secret@follow`);
  t.equal(await w.sh(`${NOBODY} cat series/t`), 't{of="all"} 2\n');
  t.notMatch(await w.sh(`${NOBODY} sh -c 'ls series; cat series/livefs_publication_update*'`), 'secret');
  for (const name of ['secret', 'secret@follow', 'secret@past/5m', 'secret_gone@past/5m'])
    t.match(await w.try(`${NOBODY} cat series/${name}`), { stdout: '', stderr: /No such file/ }, name);
  t.match(await w.try(`${NOBODY} cat values/secret@follow`), { stdout: '', stderr: /denied/ });
  t.same([await w.values('t@past/5m', NOBODY), await w.values('opened@past/5m', NOBODY)], [[1, 2], [4]]);
  await w.sh('rm values/t,of=later');
  t.same(
    [await w.values('t@past/5m', NOBODY), await w.values('secret@past/5m')],
    [
      [1, 2],
      [41, 42],
    ],
  );
});

t.test('a name that a program or a config defines wins', async (t) => {
  const before = (w) => w.put('../c.yaml', 'files: { series: { exec: [echo, mine] } }');
  t.equal(await (await stats(t, { before, args: ['--config', 'c.yaml'] })).sh('cat series'), 'mine\n');
  const w = await stats(t);
  const app = nodeProgram(w);
  await app.do('0');
  await w.sh('ls series');
  await app.do(`await join({ name: 'series' }); fs.file('a', () => 1); fs.file('a@follow', () => 2)`);
  t.equal(await w.sh('cat series/a series/a@follow; ls series'), '1\n2\na\na@follow\n');
  await app.do('await fs.detach()');
  t.match(await w.sh('cat series/livefs_build_info'), 'version');
});

import fs from 'node:fs';
import t from 'tap';
import { Damage, decode, encodeChange, encodeHeader, HEADER_SIZE } from '../../dist/stats/state/format.js';
import { samples } from '../support/apps.js';
import { ROOT, serve, workspace } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';

const FIXTURE = `${ROOT}/test/fixtures/state-1/state`;
const start = (w, ...args) =>
  serve(w, { source: false, args: ['--metrics', '0', '--state', `${w.dir}/state`, ...args] });
const LISTING = `find values counters textfile -printf '%p %m %U %G\\n' -type f -printf '%p %s %T@\\n' -exec md5sum {} + | sort | cat -v`;
const everything = async (w) => [
  await w.sh(LISTING),
  await samples(w, /^(?!#|livefs_(?!publication_update|publications))./),
];

t.test('publications outlast an unmount and a kill, with their owners and times', async (t) => {
  const w = await start(workspace(t), '--allow-other');
  await w.sh(`
    echo 21.5 > values/t,room=é; echo junk > values/$'\\xff\\n'; : > values/empty; echo 1 > values/gone; rm values/gone
    setpriv --reuid=1000 --regid=1001 --clear-groups sh -c 'mkdir -p values/a/b values/none; rmdir values/none; echo 1 > values/a/b/c; echo 2 >> counters/c; chmod 666 counters/c'
    echo 0.5 >> counters/c; echo old 1 > textfile/a.prom; seq -f 'm{n="%g"} 1' 9000 > textfile/a.tmp; mv textfile/a.tmp textfile/a.prom
    echo bad > textfile/a.prom || true; head -c 999 /dev/urandom > textfile/bytes; touch -d @1000000000 textfile/bytes; chmod 755 textfile; echo a >> streams/s; rm streams/s`);
  for (const signal of ['SIGKILL', 'SIGTERM']) {
    await w.sh('echo 1 >> counters/c; touch values/a/b/c');
    const before = await everything(w);
    await w.server.kill(signal);
    await start(w, '--allow-other');
    t.same(await everything(w), before, signal);
  }
  t.equal(await w.sh('cat counters/c; stat -c %a $DIR/state $DIR/state/*'), '4.5\n700\n600\n');
  t.match((await w.try('livefs mount $DIR/other --state $DIR/state')).stderr, /another mount is using it/);

  await w.server.stop();
  await start(w, '--max-series', '1', '--max-files', '1');
  t.equal(await w.sh('wc -l < textfile/a.prom'), '9000\n', 'lower limits lose nothing');
  t.match(await w.reasons(), /--max-series/);
});

t.test('expiry counts from the last update, across mounts', async (t) => {
  const w = await start(workspace(t));
  await w.sh('echo 1 > values/short; echo 1 > values/long; echo 1 > values/longer');
  const written = Date.now();
  await w.server.stop();
  await sleep(1000);
  await start(w, '--expire', 'short=1s', '--expire', 'long=3s', '--expire', 'longer=1h');
  t.notMatch(await w.sh('ls values'), 'short');
  await sleep(written + 3100 - Date.now());
  t.equal(await w.sh('ls values'), 'longer\n');
});

t.test('no acknowledged increment is lost or doubled by a kill, while the log is compacted', async (t) => {
  const w = await start(workspace(t));
  const writer = w.bgPy(`
    count, text = 0, 'x' * 300000
    try:
        while True:
            write('counters/c', '1\\n', 'a'); count += 1
            write('textfile/a', text + str(count)); os.rename('textfile/a', 'textfile/b')
    except OSError: out(count)`);
  const file = `${w.dir}/state/state`;
  let [last, compactions] = [fs.statSync(file).ino, 0];
  await eventually(() => last !== (last = fs.statSync(file).ino) && ++compactions === 2, 'two compactions', 60_000);
  await w.server.kill();
  const acknowledged = Number((await writer.done).stdout);
  await start(w);
  const [counted, renamed] = (await w.sh(`cat counters/c; tr -d x < textfile/b`)).split('\n').map(Number);
  t.ok(counted - acknowledged === 0 || counted - acknowledged === 1, `${counted} of ${acknowledged}`);
  t.ok(renamed >= acknowledged - 1 && renamed <= acknowledged, `text ${renamed}`);
  t.ok(fs.statSync(file).size < 1e6);
});

t.test('a change is synced with no further call, and a damaged state is set aside whole', async (t) => {
  const w = await start(workspace(t));
  const file = `${w.dir}/state/state`;
  await w.sh('echo 1 > values/a; echo 2 > values/b; cat values/b');
  await eventually(() =>
    ((bytes) => bytes.subarray(0, HEADER_SIZE).equals(encodeHeader(bytes.length)))(fs.readFileSync(file)),
  );
  await w.server.kill();
  const whole = fs.readFileSync(file);

  fs.appendFileSync(file, '0123abcd 2 {"set":"values/c"\0\0\0');
  await start(w);
  t.same(await samples(w), ['a 1', 'b 2'], 'a record cut short by a power cut is no damage');
  await w.server.stop();

  fs.writeFileSync(file, whole.toString().replace('\n2\n', '\n3\n'));
  await start(w);
  t.same(await samples(w), []);
  t.match(await w.reasons(), /the state is damaged \(the record at byte \d+ is wrong\).* kept as state\.damaged-/);
  t.equal(await w.sh('wc -c < $DIR/state/state.damaged-*'), `${whole.length}\n`);
});

t.test('every changed byte and every shortening of a synced state shows as damage', async (t) => {
  const whole = fs.readFileSync(FIXTURE);
  const missed = [];
  for (let at = 0; at < whole.length; at++)
    for (const bad of [whole.subarray(0, at), Buffer.from(whole).fill(whole[at] ^ 1, at, at + 1)])
      try {
        missed.push([at, decode(bad)]);
      } catch (error) {
        if (!(error instanceof Damage)) missed.push([at, error]);
      }
  t.same(missed, []);
});

t.test('a state of format 1 opens, and one of a later format is left alone', async (t) => {
  const w = workspace(t);
  await w.sh(`mkdir state; cp ${FIXTURE} state`);
  await start(w);
  t.same(await samples(w), [
    'backup_bytes 1000000000',
    'jobs_total{app="shop"} 3',
    'room_temperature{name="é"} 21.5',
    'runs_total 2.5',
    'wait_bucket{app="shop",le="+Inf"} 1',
    'wait_bucket{app="shop",le="1"} 1',
    'wait_count{app="shop"} 1',
    'wait_sum{app="shop"} 0.5',
  ]);
  t.equal(await w.sh(`stat -c '%a %u %Y' counters/runs_total`), '664 1000 1700000000\n');
  await w.server.stop();
  w.cwd = w.dir;
  const later = await w.py(`
    import zlib
    header = b'livefs-state 2 %016d' % 0
    write('state/state', '%s %08x\\n' % (header.decode(), zlib.crc32(header))); out(read('state/state'))`);
  t.match(await w.try('livefs mount mnt --state state'), { status: 1, stderr: /has format 2.*upgrade livefs/ });
  t.equal(await w.sh('cat state/*'), later);
});

t.test('a full disk stops no publisher, and the state catches up', async (t) => {
  const w = workspace(t);
  await w.sh('mkdir state; mount -t tmpfs -o size=256K tmpfs state');
  await start(w);
  await w.sh('cat /dev/zero > $DIR/state/filler || true; seq 5000 > textfile/a; echo 1 >> counters/c');
  t.equal(await w.metric('livefs_state_saved'), 0);
  t.match(await w.reasons(), /the state cannot be saved.*no space left/);
  await w.sh('rm $DIR/state/filler; echo 1 >> counters/c');
  await eventually(async () => (await w.metric('livefs_state_saved')) === 1);
  await w.server.kill();
  await start(w);
  t.equal(await w.sh('tail -1 textfile/a; cat counters/c'), '5000\n2\n');
});

async function restartable(w, resumed, requests = []) {
  const job = w.start([
    'node',
    '--input-type=module',
    '-e',
    `
      import { serve } from '${ROOT}/dist/server/server.js';
      import { resolveSettings } from '${ROOT}/dist/server/settings.js';
      const settings = { ...(await resolveSettings('mnt', { state: 'state' }, true, String)), restartable: true, resumed: ${resumed} };
      const { filesystem } = await serve(settings, { logLevel: 'warn' });
      console.log('ready', process.argv.slice(1).map((id) => filesystem.state.wasApplied(Number(id))).join());`,
    ...requests,
  ]);
  await job.shows('ready');
  return job;
}

t.test('for a restart under a mount that stays, it also has streams and request numbers', async (t) => {
  const w = workspace(t);
  const first = await restartable(w, false);
  const writer = w.bgPy(`
    os.chdir('mnt'); write('streams/s', 'a\\n', 'a'); write('streams/s', 'b\\n', 'a'); write('counters/c', '1\\n', 'a')
    out('written'); time.sleep(60)`);
  await writer.shows('written');
  await first.kill();
  await writer.kill();
  const last = decode(fs.readFileSync(`${w.dir}/state/state`)).requests.at(-1);
  const requests = [last, last + 2].map(String);
  t.match((await restartable(w, true, requests)).stdout, 'ready true,false');
  t.equal(await w.sh('cd mnt; cat streams/s counters/c; grep -c "lines_total.* 2$" metrics'), 'a\nb\n1\n1\n');
});

t.test('a restart goes on in the same log, past a torn record, and takes in a closed text once', async (t) => {
  const w = workspace(t);
  const data = { mode: 0o100644, uid: 0, gid: 0, atime: '1', mtime: '1', ctime: '1', updated: 1 };
  const records = [
    encodeChange({ set: 'values/v', data }, Buffer.from('1\n')),
    encodeChange({ set: 'closed/1', data: { ...data, path: 'values/v', closed: 2 } }, Buffer.from('2\n')),
  ];
  fs.mkdirSync(`${w.dir}/state`);
  fs.writeFileSync(
    `${w.dir}/state/state`,
    Buffer.concat([encodeHeader(0), ...records, Buffer.from('0123abcd 2 {"se')]),
  );
  const { ino } = fs.statSync(`${w.dir}/state/state`);
  const first = await restartable(w, true);
  await w.sh('chmod 600 mnt/values/v; echo 3 > mnt/values/w; cat mnt/values/w');
  await first.kill();
  await restartable(w, true);
  t.equal(await w.sh('cd mnt/values; cat v w; stat -c %a v'), '2\n3\n600\n');
  t.equal(fs.statSync(`${w.dir}/state/state`).ino, ino);
});

t.test('saved values keep their series against whoever comes first after a restart', async (t) => {
  const data = { mode: 0o100644, uid: 0, gid: 0, atime: '1', mtime: '1', ctime: '1', updated: 1 };
  const names = [...Array.from({ length: 20_000 }, (_, n) => `v,n=${n}`), 'gone', 'last'];
  const records = names.map((name) => encodeChange({ set: `values/${name}`, data }, Buffer.from('7\n')));
  for (const [script, wanted] of [
    ['echo 1 2> /dev/null >> counters/last || echo refused', 'refused\n'],
    [': > values/last; cat series/last', 'last 7\n'],
    ['rm values/gone; grep -c -e ^v{ -e ^gone -e ^last metrics', '20001\n'],
  ]) {
    const w = workspace(t);
    fs.mkdirSync(`${w.dir}/state`);
    fs.writeFileSync(`${w.dir}/state/state`, Buffer.concat([encodeHeader(0), ...records]));
    await restartable(w, true);
    t.equal(await w.sh(`cd mnt; ${script}`), wanted, script);
  }
});

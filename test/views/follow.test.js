import fs from 'node:fs';
import t from 'tap';
import { memoryOf, mounted } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';

async function follow(w, name = 'app.log', reader = 'exec cat') {
  const count = async () => (await w.report('handles')).filter(({ path }) => path.endsWith('@follow')).length;
  const before = await count();
  const follower = w.bg(`${reader} < '${name}@follow'`, { input: null });
  await eventually(async () => (await count()) > before);
  return follower;
}

const numbered = (count) => Array.from({ length: count }, (_, index) => `${index + 1}\n`).join('');

for (const [how, mode] of [
  ['create', 'a'],
  ['copytruncate', 'a'],
  ['copytruncate', 'w'],
]) {
  t.test(`logrotate by ${how}, under a writer that opens with '${mode}'`, async (t) => {
    const w = await mounted(t);
    w.put('app.log', '');
    const writer = w.bgPy(
      `
      def reopen(*_):
          global wanted
          wanted = True
      wanted = False; signal.signal(signal.SIGHUP, reopen); log = open('app.log', '${mode}', 1); print('ready', flush=True); input()
      for i in range(1, 4001):
          if wanted: wanted = False; log = open('app.log', 'a', 1)
          log.write('%d\\n' % i); time.sleep(0.0003)`,
      { input: null },
    );
    await writer.shows('ready');
    fs.writeFileSync(
      `${w.dir}/rotate`,
      `${w.mnt}/app.log {\nrotate 2\n${how}\n${how === 'create' ? `postrotate\nkill -HUP ${writer.pid} || true\nendscript\n` : ''}}\n`,
    );
    const [quick, stopped] = [await follow(w), await follow(w, 'app.log', '{ kill -STOP $$; exec cat; }')];
    writer.stdin.end('\n');
    let rotations = 0;
    for (; writer.running; rotations++) await w.sh('logrotate -f -s $DIR/state $DIR/rotate; sleep 0.05');
    process.kill(stopped.pid, 'SIGCONT');
    for (const follower of [quick, stopped]) {
      await follower.shows('\n4000\n');
      t.equal(follower.stdout, numbered(4000));
    }
    t.ok(rotations >= 5);
    await w.sh('rm app.log*');
    const held = () =>
      fs
        .readdirSync(`/proc/${w.pid}/fd`)
        .filter(
          (fd) =>
            fs.existsSync(`/proc/${w.pid}/fd/${fd}`) &&
            fs.statSync(`/proc/${w.pid}/fd/${fd}`).nlink === 0 &&
            fs.statSync(`/proc/${w.pid}/fd/${fd}`).isFile(),
        );
    await eventually(() => held().length === 0, 'deleted files to be let go');
  });
}

t.test('each line once, whatever happens to the file', async (t) => {
  const w = await mounted(t);
  w.put('app.log', 'before\nunfin');
  const follower = await follow(w);
  let expected = '';
  const steps = [
    ['echo ished >> app.log', 'unfinished\n'],
    ['exec 3>> app.log; mv app.log old; echo late >&3; printf cut >&3; echo new > app.log', 'late\ncut\nnew\n'],
    ['rm app.log; echo again >> app.log', 'again\n'],
    [
      '{ echo rewritten; echo during >> app.log; } > app.log@line/1; livefs rewrite app.log -- sort; echo after >> app.log',
      'during\nafter\n',
    ],
    [
      'echo drained >> app.log; cat app.log@drain; printf half >> app.log; : > app.log; echo whole >> app.log',
      'drained\nhalf\nwhole\n',
    ],
    ['cd $SRC; echo regrown to more than it was > app.log', 'regrown to more than it was\n'],
    ['cd $SRC; mv app.log old2; printf "\\377\\376x\\0\\n\\0" > app.log', 'x\n'],
    ['rm app.log; head -c 300000 /dev/zero | tr "\\0" y > app.log; echo >> app.log', `${'y'.repeat(300_000)}\n`],
  ];
  for (const [script, lines] of steps) {
    await w.sh(script);
    expected += lines;
    await eventually(() => follower.stdout.length >= expected.length, script);
    t.equal(follower.stdout, expected, script);
  }
  t.equal((await follower.kill('SIGINT')).signal, 'SIGINT');
});

t.test('a glob follows the newest match', async (t) => {
  const w = await mounted(t);
  await w.sh('echo a > app_1.txt; echo b > app_2.txt; touch -d @1 app_1.txt');
  const [follower, early] = [await follow(w, 'app_*.txt'), await follow(w, 'none_*')];
  await w.sh('echo c >> app_2.txt; echo no > other.txt; echo d > app_3.txt; echo e >> app_3.txt; echo first > none_1');
  await Promise.all([follower.shows('e\n'), early.shows('first\n')]);
  await w.sh('livefs unmount $MNT', { cwd: '/' });
  t.match(await follower.done, { status: 0, stdout: /^c\nd\ne\n$/ }, 'and ends on unmount');
});

t.test('an idle follower costs no CPU, and a slow one no memory', async (t) => {
  const w = await mounted(t);
  w.put('app.log', '');
  const [idle, slow] = [await follow(w), await follow(w, 'app.log', '{ kill -STOP $$; exec head -n 1000; }')];
  const switches = () =>
    Number(/voluntary_ctxt_switches:\s*(\d+)/.exec(fs.readFileSync(`/proc/${w.pid}/status`, 'utf8'))[1]);
  await sleep(300);
  const before = switches();
  await sleep(1000);
  t.ok(switches() - before <= 3, 'the server sleeps');
  await idle.kill();
  const memory = memoryOf(w.pid, 'VmRSS');
  await w.sh('seq 20000000 >> $SRC/app.log; : > app.log');
  t.ok(memoryOf(w.pid, 'VmRSS') - memory < 40e6, '169 MB of unread lines');
  process.kill(slow.pid, 'SIGCONT');
  await slow.shows('\n1000\n');
  t.same(
    await w.py(`
    fd = os.open('app.log@follow', os.O_RDONLY | os.O_NONBLOCK); p = select.poll(); p.register(fd, select.POLLIN)
    found = [code(os.read, fd, 9), p.poll(50)]; write('app.log', 'x\\n', 'a'); out(found + [len(p.poll(5000)), os.read(fd, 9).decode()])`),
    ['EAGAIN', [], 1, 'x\n'],
    'poll and O_NONBLOCK',
  );
});

t.test('a glob passes over the archives that it matches', async (t) => {
  const w = await mounted(t);
  await w.sh('echo old > app.log; touch -d yesterday app.log; seq 1000 | gzip > app.log.2.gz');
  const follower = await follow(w, 'app.log*');
  await w.sh('echo one >> app.log; { sleep 0.2; seq 1000; } | gzip > app.log.1.gz; echo two >> app.log');
  await follower.shows('two');
  t.equal(follower.stdout, 'one\ntwo\n');
});

t.test('UTF-16 with no byte-order mark is followed as text', async (t) => {
  const w = await mounted(t);
  w.put('app.log', '');
  const follower = await follow(w);
  await w.sh('for word in één twee; do echo $word | iconv -t UTF-16LE >> app.log; done');
  await follower.shows('twee\n');
  t.equal(follower.stdout, 'één\ntwee\n');
});

import fs from 'node:fs';
import t from 'tap';
import { AS_NOBODY, memoryOf, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';

async function follow(w, name = 'app.log', reader = 'exec cat') {
  const count = async () => (await w.report('handles')).filter(({ path }) => path.endsWith('@follow')).length;
  const before = await count();
  const follower = w.bg(`${reader} < '${name}@follow'`, { input: null });
  await eventually(async () => (await count()) > before);
  return follower;
}

/** Runs each script, and checks what the follower has given by then. */
async function checkSteps(t, w, follower, steps) {
  let expected = '';
  for (const [script, lines] of steps) {
    await w.sh(script);
    expected += lines;
    await eventually(() => follower.stdout.length >= expected.length, script);
    t.equal(follower.stdout, expected, script);
  }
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
  await checkSteps(t, w, follower, steps);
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
  // Each change of the mount table wakes the server, so a second in which other tests have mounted proves nothing.
  const wakeUps = await w.py(`
    def switches(): return int(read('/proc/${w.pid}/status').split('voluntary_ctxt_switches:')[1].split()[0])
    table = open('/proc/self/mountinfo'); changes = select.poll(); changes.register(table, select.POLLPRI)
    time.sleep(0.3)
    while True:
        before = switches(); time.sleep(1); count = switches() - before
        if count <= 3 or not changes.poll(0): break
    out(count)`);
  t.ok(wakeUps <= 3, 'the server sleeps');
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

t.test('a follower keeps to its path, through symlinks and replaced folders', async (t) => {
  const w = await mounted(t);
  await w.sh('mkdir -p a/d r1 r2; echo old | tee one a/d/l r1/l > a/x1; ln -s one now; ln -s r1 current');
  await checkSteps(t, w, await follow(w, 'now'), [
    ['echo 1 >> one', '1\n'],
    ['echo 2 > two; ln -sfn two now', '2\n'],
    ['ln -sfn one now; echo 3 >> one', '3\n'],
    ['ln -sfn $MNT/a/later now; sleep 0.1; echo 4 > a/later', '4\n'],
    ['cd $SRC; ln -s ../two2 a/hop; echo 5 > two2; ln -sfn a/hop now', '5\n'],
    ['echo 6 > three; ln -sfn ../../mnt/three a/hop', '6\n'],
    ['mv three three.1; echo 7 > three', '7\n'],
    ['ln -sfn now now; sleep 0.1; rm now; echo 8 > now', '8\n'],
    ['echo out > $DIR/out; ln -sfn $DIR/out now; sleep 0.1; echo 9 >> three', '9\n'],
  ]);
  await eventually(async () => /a symlink now leads out of the mount/.test(await w.reasons()));
  await checkSteps(t, w, await follow(w, 'a/d/l'), [
    ['mv a/d a/e; mkdir a/d; echo new > a/d/l', 'new\n'],
    ['echo late >> a/e/l', 'late\n'],
    ['rm -r a/d; sleep 0.1; mkdir a/d; echo again > a/d/l', 'again\n'],
    ['cd $SRC; mv a b; mkdir -p a/d; echo behind > a/d/l', 'behind\n'],
    ['sleep 1; mv a/d a/moved; sleep 0.1; rm a/moved/l; echo still > a/moved/l', 'still\n'],
  ]);
  await checkSteps(t, w, await follow(w, 'b/x*'), [['mv b c; mkdir b; echo glob > b/x2', 'glob\n']]);
  await checkSteps(t, w, await follow(w, 'current/l'), [['echo next > r2/l; ln -sfn r2 current', 'next\n']]);
});

t.test('a symlink gives a follower no more than its user may read', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh(
    'mkdir -m 700 private; mkdir -m 1777 tmp; touch open; echo secret | tee private/s > tmp/t; ln -s open now',
  );
  const follower = w.bg(`exec ${AS_NOBODY.join(' ')} cat now@follow`);
  await eventually(async () => (await w.report('handles')).some(({ path }) => path === 'now@follow'));
  await checkSteps(t, w, follower, [
    ['ln -sfn private/s now; sleep 0.3; echo 1 >> open', '1\n'],
    ['ln -s t tmp/planted; chown -h 1234 tmp/planted; ln -sfn tmp/planted now; sleep 0.3; echo 2 >> open', '2\n'],
    ['ln -sfn tmp/t now', 'secret\n'],
  ]);
});

t.test('a log whose room is reserved with NULs', async (t) => {
  const w = await mounted(t);
  const at = (offset, text, file = 'app.log') =>
    `printf '${text}' | dd of=${file} bs=99 oflag=seek_bytes seek=${offset} conv=notrunc status=none`;
  const mapped = `python3 -c "import mmap; f = open('app.log', 'r+b'); mmap.mmap(f.fileno(), 0)[12:19] = b'mapped\\n'"`;
  await w.sh('head -c 1M /dev/zero > app.log');
  await checkSteps(t, w, await follow(w), [
    [`sleep 0.1; ${at(0, 'one\\ntw')}`, 'one\n'],
    [at(6, 'o\\n', '$SRC/app.log'), 'two\n'],
    [`fallocate -l 3M app.log; ${at(8, 'big\\n')}`, 'big\n'],
    [mapped, 'mapped\n'],
    [`${at(19, 'last\\n')}; truncate -s 24 app.log`, 'last\n'],
    [`mv app.log old; truncate -s 100G app.log; sleep 0.1; ${at(0, 'sparse\\nhalf')}`, 'sparse\n'],
    [`mv app.log old2; head -c 500 /dev/zero > app.log; sleep 0.1; ${at(0, 'small\\n')}`, 'half\nsmall\n'],
    [`: > app.log; ${at(300_000, 'after a hole\\n')}`, 'after a hole\n'],
  ]);
  await w.sh(`truncate -s 1M begun; ${at(0, 'before\\n', 'begun')}`);
  await checkSteps(t, w, await follow(w, 'begun'), [[at(7, 'next\\n', 'begun'), 'next\n']]);
});

t.test('head leaves a follower without a message', async (t) => {
  const w = await mounted(t);
  w.put('f', '');
  const head = w.bg('exec head -n 1000 f@follow');
  await eventually(async () => (await w.report('handles')).some(({ path }) => path === 'f@follow'));
  await w.sh('seq 5000 >> f');
  t.match(await head.done, { status: 0, stderr: /^$/ });
  t.equal(head.stdout, numbered(1000));
});

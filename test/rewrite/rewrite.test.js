import fs from 'node:fs';
import t from 'tap';
import { becomeNobody, KERNEL_MODES, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';
import { sized } from '../support/size.js';

const LINES = 300;

/** Four appenders, two holding the file open and two reopening it, while `loop` runs again and again. */
const underAppenders = (loop, loops = 1) => `
  touch f
  for a in a b; do (for i in $(seq ${LINES}); do echo "$a $i"; echo junk; read -t 0.002 <> <(:) || true; done >> f) & pids+=" $!"; done
  for a in c d; do (for i in $(seq ${LINES}); do echo "$a $i" >> f; echo junk >> f; read -t 0.002 <> <(:) || true; done) & pids+=" $!"; done
  for n in $(seq ${loops}); do (until [ -e $DIR/stop ]; do ${loop}; done) & done
  wait $pids; touch $DIR/stop; wait; ${loop}`;

function eachLineOnce(t, text, ordered = true) {
  const lines = text.split('\n').filter((line) => line !== 'junk' && line !== '');
  for (const name of 'abcd') {
    const numbers = lines.filter((line) => line.startsWith(`${name} `)).map((line) => Number(line.slice(2)));
    t.strictSame(
      ordered ? numbers : numbers.sort((a, b) => a - b),
      Array.from({ length: LINES }, (_, index) => index + 1),
      `appender ${name}`,
    );
  }
  t.equal(lines.length, 4 * LINES);
}

for (const driver of sized(KERNEL_MODES, ['kernel'])) {
  for (const [what, setup, loops] of [
    ['swapped', '', 1],
    ['copied back', 'touch f; ln f link;', 1],
    ['by two filters at once', '', 2],
  ]) {
    t.test(`grep -v under appenders, ${what}, ${driver}`, async (t) => {
      const w = await mounted(t, { driver });
      await w.sh(setup + underAppenders('grep -v junk f > f || true', loops));
      eachLineOnce(t, await w.sh('cat f'));
      t.notMatch(w.get('f'), 'junk');
      t.ok((await w.metric(`livefs_rewrite_commits_total{method="${setup ? 'copy' : 'swap'}"}`)) > 10);
      t.ok((await w.metric('livefs_rewrite_carried_bytes_total')) > 0);
    });
  }

  t.test(`drains under appenders, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    await w.sh(underAppenders('cat f@drain >> $DIR/one'));
    eachLineOnce(t, await w.sh('cat $DIR/one f'));
    await w.sh(`rm $DIR/stop; ${underAppenders('cat f@drain >> $DIR/many', 3)}`);
    eachLineOnce(t, await w.sh('cat $DIR/many f'), false);
  });

  for (const links of [1, 2]) {
    t.test(`racing rewriters and readers of a file with ${links} names, ${driver}`, async (t) => {
      const w = await mounted(t, { driver });
      const found = await w.py(`
        version = lambda n: chr(65 + n) * (3000 + n * 7001)
        write('f', version(0)); ${links > 1 ? "os.link('f', 'g')" : ''}
        old = open('f', 'rb'); mapped = mmap.mmap(old.fileno(), 0, prot=mmap.PROT_READ)
        def rewriter(n):
            for i in range(100):
                with open('f', 'w') as f:
                    f.write(version(n)[:999]); f.flush(); f.write(version(n)[999:]); f.flush()
                    if i % 4 == 0: os.fsync(f.fileno())
        def reader():
            while not os.path.exists(SRC + '/../stop'):
                with open('f') as f: size = os.fstat(f.fileno()).st_size; text = f.read()
                assert text == version(ord(text[0]) - 65) and size == len(text), (size, len(text), set(text))
                os.stat('f')
        readers = [fork(reader) for _ in range(3)]
        try: join([fork(rewriter, n) for n in (1, 2, 3)])
        finally: write(SRC + '/../stop', '')
        join(readers); out([old.read().decode() == version(0), mapped[:].decode() == version(0)])`);
      t.same(found, [true, true], 'and an old descriptor and mmap keep their bytes');
    });
  }

  t.test(`what others see, and when, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    t.equal(await w.sh('printf "c\\na\\nb\\n" > f; sort f > f; cat f'), 'a\nb\nc\n');
    const states = await w.py(`
      write('f', 'old\\n'); seen = []
      shell = subprocess.Popen('{ echo a; /bin/true; sleep 1; /bin/echo b; } > f', shell=True)
      while True:
          done = shell.poll() is not None; text = read('f')
          if text not in seen[-1:]: seen.append(text)
          if done: break
      out(seen)`);
    t.same(states, ['old\n', 'a\nb\n']);
    const stale = await w.py(`
      holder, stale = open('f'), 0
      for i in range(1, 500):
          write('f', 'x' * i); stale += os.stat('f').st_size != i if i % 2 else len(read('f')) != i
      for i in range(1, 50):
          holder = open('f'); os.stat('f'); write('f@line/1', 'y' * i); stale += os.stat('f').st_size != i
      out(stale)`);
    t.equal(stale, 0, 'after close, the new');
    const steps = await w.py(`
      write('f', 'old,'); a, b = open('f', 'wb', 0), open('f', 'wb', 0); a.write(b'A,'); b.write(b'B,'); write('f', 'one,', 'a')
      steps = [read('f'), [row['state'] for row in report('rewrites')], os.fstat(a.fileno()).st_size]
      os.fsync(a.fileno()); steps.append(read(SRC + '/f')); b.close(); steps.append(read('f')); write('f', 'two,', 'a')
      a.write(b'more,'); a.close(); steps.append(read('f'))
      with open('f', 'w+b', 0) as f:
          f.truncate(4); m = mmap.mmap(f.fileno(), 4); m[:] = b'mmap'; m.close(); steps.append(read('f')); os.fsync(f.fileno()); f.seek(4); f.write(b'!'); steps.append(read('f'))
      with open('f', 'w') as f: steps.append(read('f')); write('f', '?', 'a'); frozen = open('f')
      out(steps + [read('f'), frozen.read()])`);
    t.same(steps, [
      'old,',
      ['staged', 'staged'],
      2,
      'A,one,',
      'B,one,',
      'A,more,one,two,',
      'A,more,one,two,',
      'mmap!',
      'mmap!',
      '?',
      'mmap!',
    ]);
    t.equal(
      await w.sh('{ echo a; echo b >> /dev/stdout; } > f; cat f; { echo c > /dev/stderr; } 2> f; cat f'),
      'a\nb\nc\n',
      '/dev/stdout joins the stage',
    );
    t.equal(
      await w.sh('echo old > x.log; { echo new; cat x.log >&2; } 2>&1 > x.log'),
      'new\n',
      'logs are written in place',
    );
    t.equal(
      await w.sh('echo 1 > f; exec 3>> f; echo 2 >> $SRC/f; echo 3 >&3; cat f'),
      '1\n2\n3\n',
      'appends land at the true end',
    );
  });
}

t.test('a killed writer leaves the old content, and a killed bystander does not matter', async (t) => {
  const w = await mounted(t);
  const cases = [
    [`bash -c 'exec > f; echo half; kill -9 $$'`, 'old'],
    [`sh -c "sh -c 'echo half; kill -TERM \\$\\$' > f; true"`, 'old'],
    [`sh -c "sh -c 'kill -9 \\$\\$' > f; true"`, 'old'],
    [
      `node -e "const fs = require('fs'); fs.promises.open('f', 'w').then((h) => h.write('half')).then(() => process.kill(process.pid, 'SIGINT'))"`,
      'old',
    ],
    [`(ulimit -f 1; head -c 9000 /dev/zero > f)`, 'old'],
    [`node -e "require('fs').promises.open('f', 'w').then((h) => h.write('new')).then(() => process.exit(3))"`, 'new'],
    [`{ echo new; yes | head -c 0; sh -c 'kill -9 $$'; } > f 2> f.err`, 'new'],
    [': > f', ''],
  ];
  for (const [command, expected] of cases)
    t.equal((await w.try(`echo old > f; ${command}; cat f`)).stdout.trim(), expected, command);
  t.equal(await w.metric('livefs_rewrite_discards_total{reason="killed"}'), 5);
  t.match(await w.reasons(), /killed by signal 9/);
  t.equal(
    (await w.try(`echo old > f; bash -c 'exec > f; echo half; echo appended >> f; kill -9 $$'; cat f`)).stdout,
    'old\nappended\n',
  );
});

t.test('a drain that is not read to its end removes nothing', async (t) => {
  const w = await mounted(t);
  w.put('f', '1\n2\n');
  t.equal(
    (
      await w.try(
        `head -n 1 f@drain; python3 -c "import os; f = open('f@drain'); f.read(); os.kill(os.getpid(), 9)"; stat f@drain > /dev/null; cat f`,
      )
    ).stdout,
    '1\n1\n2\n',
  );
  t.match((await w.try('exec 3<> f; cat f@drain')).stderr, /busy/);
  t.same(
    await w.py(`d = open('f@drain'); text = d.read(); write('f', 'rewritten'); d.close(); out([text, read('f')])`),
    ['1\n2\n', 'rewritten'],
  );
  t.equal(await w.sh(`node -e "process.stdout.write(require('fs').readFileSync('f@drain'))"; cat f`), 'rewritten');
});

t.test('on a full source the writer gets the error and the old content stays', async (t) => {
  const w = await mounted(t, { before: (w) => w.sh('mount -t tmpfs -o size=1m tmpfs src') });
  await w.sh('echo old > f; echo old > linked; ln linked other');
  for (const [size, file] of [
    ['2M', 'f'],
    ['700K', 'linked'],
    ['2M', 'f@line/1'],
  ]) {
    t.match(await w.try(`head -c ${size} /dev/zero > ${file}`), { status: 1, stderr: /No space left/ }, file);
  }
  t.match(await w.try('livefs rewrite f -- head -c 2M /dev/zero'), { status: 1, stderr: /no space left.*unchanged/ });
  t.equal(
    await w.sh('cat f linked; ls -A $SRC; head -c 400K /dev/zero > linked; wc -c < other'),
    'old\nold\nf\nlinked\nother\n409600\n',
  );
});

t.test('livefs rewrite commits only on exit 0', async (t) => {
  const w = await mounted(t, { args: ['--share', 'x=exclusive'] });
  await w.sh('seq 200000 > app.log; echo a > x');
  t.match(await w.try(`livefs rewrite app.log -- sh -c 'echo new; exit 7'`), {
    status: 7,
    stderr: /^livefs: sh exited with status 7, so the file is unchanged\n$/,
  });
  t.equal((await w.try(`livefs rewrite app.log -- sh -c 'echo new; kill $$'`)).status, 143);
  t.equal((await w.try('livefs rewrite app.log -- no-such-command')).status, 127);
  t.match(await w.try('livefs rewrite $SRC/app.log -- cat'), { status: 1, stderr: /not on a livefs mount/ });
  t.equal(
    await w.sh(`wc -l < app.log; livefs rewrite app.log -- sh -c 'echo late >> app.log; tail -n 1'; cat app.log`),
    '200000\n200000\nlate\n',
  );
  t.equal(await w.sh('ln -s x soft; livefs rewrite soft -- tr a 007; cat x'), '0\n');
});

for (const [user, options] of [
  ['root', { args: ['--allow-other'] }],
  ['nobody', { before: becomeNobody }],
]) {
  t.test(`what survives a rewrite, as ${user}`, async (t) => {
    const w = await mounted(t, options);
    const describe = 'stat -c "%u:%g %a %h" d/f; getfattr -d -m - d/f; cat soft';
    await w.sh(
      `mkdir d; echo old > d/f; ${user === 'root' ? 'chown 12:34 d/f;' : ''} chmod 2751 d/f; setfattr -n user.k -v v d/f; setfacl -d -m u:7:rw d; ln -s d/f soft; chmod g-s d/f`,
    );
    for (const [what, setup] of [
      ['owner, mode and xattrs, without the folder’s default ACL', ''],
      ['an ACL', 'setfacl -m u:5:r d/f'],
      ['an unwritable folder', 'chmod 555 d .'],
      ['hard links', 'chmod 755 d .; ln d/f hard'],
    ]) {
      const before = await w.sh(`${setup}\necho old > d/f; ${describe}`);
      t.equal(await w.sh(`echo new > soft; ${describe}`), before.replace('old', 'new'), what);
    }
    t.equal(
      await w.sh(
        'cat hard; echo a > r; { echo moved; mv r s; } > r; cat s; { echo dead; rm s; } > s; ls -A $SRC $SRC/d | xargs',
      ),
      `new\nmoved\n${w.src}: d hard soft ${w.src}/d: f\n`,
      'the stage follows a rename and dies with an unlink',
    );
    t.equal(
      await w.sh('echo old > w; exec 3<> w; echo newer > w; cat w; printf N >&3; cat w'),
      'newer\nNewer\n',
      'a writer in place',
    );
    t.equal(
      await w.sh('echo old > w2; exec 3>> $SRC/w2; echo new > w2; cat w2; echo direct >&3; cat w2'),
      'new\nnew\ndirect\n',
      'a writer on the source',
    );
    t.equal(
      await w.sh(
        'echo old > l; exec 3< l; flock 3; echo new > l; cat l; flock -n l true || flock -n $SRC/l true || echo locked',
      ),
      'new\nlocked\n',
      'a lock',
    );
    t.equal(
      await w.sh('touch -d @1000 t; echo old > u; cp -p t u; cp -p t hard; stat -c %Y u hard'),
      '1000\n1000\n',
      'times that the writer sets',
    );
  });
}

t.test('everyday programs', async (t) => {
  const w = await mounted(t);
  for (const backup of ['yes', 'no']) {
    t.equal(
      await w.sh(
        `echo a > f; vim.tiny -u NONE -N -es -c 'set backupcopy=${backup}' -c s/a/b/ -c w -c s/b/c/ -c wq f; cat f`,
      ),
      'c\n',
      'vim',
    );
  }
  t.equal(await w.sh('sed -i s/c/d/ f; cp f g; echo e > g; cp g f; sort -o f f; cat f'), 'e\n');
  t.equal(
    await w.sh(
      'git init -q .; git add f; git -c user.name=n -c user.email=e commit -qm m; echo x > f; git status -s f; git checkout -q f; cat f',
    ),
    ' M f\ne\n',
  );
  const tail = w.bg('exec tail -F -s 0.05 f');
  await tail.shows('e\n');
  await w.sh('echo rewritten > f');
  await tail.shows('rewritten\n');
  await w.sh('echo appended >> f');
  await tail.shows('rewritten\nappended\n');
  for (const how of ['create', 'copytruncate']) {
    fs.writeFileSync(`${w.dir}/rotate`, `${w.mnt}/${how} {\nrotate 2\n${how}\n}\n`);
    t.equal(
      await w.sh(`echo 1 >> ${how}; logrotate -f -s $DIR/state $DIR/rotate; echo 2 >> ${how}; cat ${how}.1 ${how}`),
      '1\n2\n',
      `logrotate, ${how}`,
    );
  }
  await eventually(async () => (await w.report('rewrites')).length === 0);
});

t.test('a caller whose pid cannot be seen still gets whole files', async (t) => {
  const w = await mounted(t, { wrap: ['unshare', '--pid', '--fork', '--kill-child=SIGTERM'] });
  t.equal(
    await w.sh(
      'printf "b\\na\\n" > f; exec 3< f; sort f > f; cat f - <&3; exec 4< $STATS/host/loadavg; wc -l < $STATS/host/loadavg',
    ),
    'a\nb\nb\na\n1\n',
  );
});

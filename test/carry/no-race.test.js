// Where nobody raced, a protected folder gives what a plain one does, and history has what was not carried.
import t from 'tap';
import { AS_NOBODY, KERNEL_MODES, mounted } from '../support/mount.js';
import { sized } from '../support/size.js';

/** `other TEXT` appends as another job. `holder CODE` holds f open to append, and runs Python on `fd` at `go`. */
const PRELUDE = `
  export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=a,EMAIL=a@localhost}
  py() { /usr/bin/python3 -Sc "import fcntl, os, subprocess, sys; $1"; }
  other() { printf "$1" >> f & wait $!; }
  holder() { coproc H { py "fd = os.open('f', os.O_RDWR | os.O_APPEND); $2
print(flush=True); input(); $1"; }; read -u \${H[0]}; }
  go() { local pid=$H_PID; echo >&\${H[1]}; wait $pid; }
  echo old > f
`;
const rewriteAfter = (action) => `py "d = open('f').read(); ${action}; open('f', 'w').write(d)"`;

/** What a job does, what it prints with f behind that, and what `self/carries` and history then have. */
const PLAIN = [
  [`py "[(open('q', 'a').write('x'), print(open('q').read()), os.unlink('q')) for _ in 'abc']"`, 'x x x old'],
  [
    `other 'W\\n'; py "open('f').read(); os.unlink('f'); os.system('echo X >> f & wait'); print(open('f').read())"`,
    'X X',
  ],
  [`holder 'os.ftruncate(fd, 0)'; echo new > t; mv t f; go`, 'new'],
  [`holder 'os.ftruncate(fd, 0); os.write(fd, b"stale")'; echo new > t; mv t f; go`, 'new'],
  [`holder 'fcntl.fcntl(fd, fcntl.F_SETFL, 0); os.pwrite(fd, b"X", 0)'; echo new > t; mv t f; go`, 'new'],
  [`holder 'os.posix_fallocate(fd, 0, 99)'; echo new > t; mv t f; go; stat -c %s f`, '4 new'],
  [
    `holder 'subprocess.run("echo X > /dev/stdout", shell=True, stdout=fd, check=True)'; sed -i s/old/new/ f; go`,
    'new',
  ],
  [`holder 'os.truncate("/dev/fd/%d" % fd, 0)'; sed -i s/old/new/ f; go`, 'new'],
  [`holder 'os.ftruncate(fd, 1)'; sed -i.bak s/old/new/ f; go; cat f.bak`, 'onew'],
  [
    `holder 'os.write(fd, b"late")'; echo new | gzip > t; mv t f; go; gzip -t < f; zcat < f > t; mv t f`,
    'new',
    /not text/,
  ],
  [`gzip < f > t; other 'X\\n'; mv t f; gzip -t < f; exec < <(zcat < f)`, 'old', /not text/, 'X'],
  [`gzip < f > t; other 'X\\n'; cat t > f; gzip -t < f; exec < <(zcat < f)`, 'old', /not text/, 'X'],
  [
    `other 'W\\n'; exec 3<> f; cat <&3 > /dev/null; other 'a long line\\n'; exec 4<> f
     py "os.ftruncate(4, 0); os.write(4, b'P5'); os.write(4, bytes(1))"; exec < <(tr '\\0' 0 < f)`,
    'P50',
    /not text/,
    'a long line',
  ],
  [`cp f bak; other 'FLUSH\\n'; cp bak f`, 'old', /exact copy/, 'FLUSH'],
  [`cp f bak; cat f > /dev/null; other 'FLUSH\\n'; cat bak > f`, 'old', /exact copy/, 'FLUSH'],
  [`other 'W\\n'; cp f bak 2> log; other 'FLUSH\\n'; mv bak f`, 'old W', /exact copy/, 'FLUSH'],
  [`cp f $DIR/bak; other 'FLUSH\\n'; mv $DIR/bak f`, 'old', /exact copy/, 'FLUSH'],
  [`rsync f bak; other 'FLUSH\\n'; rsync -I bak f`, 'old', /exact copy/, 'FLUSH'],
  [
    `git init -q; git add f; git commit -qm f; other 'two\\n'; git reset -q --hard; git status --short`,
    'old',
    /version-control program/,
    'two',
  ],
  [
    `git init -q; git add f; git commit -qm f; other 'two\\n'; git show HEAD:f > f`,
    'old',
    /version-control|copy/,
    'two',
  ],
  [rewriteAfter(`os.system('echo B=2 >> f')`), 'old', /child/, 'B=2'],
  [rewriteAfter(`subprocess.run('tee -a f'.split(), input=b'B=2', capture_output=True)`), 'old', /child/, 'B=2'],
  [`cat f; other TORN; truncate -s 4 f`, 'old old', /where its read ended/, 'TORN'],
  [`other 'W\\n'; exec 3<> f; cat <&3; other TORN; py "os.ftruncate(3, 6)"`, 'old W old W', /read ended/, 'TORN'],
  [`exec 9< f; flock 9; sed s/old/new/ f > t; other 'X\\n'; mv t f`, 'new', /lock/, 'X'],
  [`flock f bash -c 'd=$(cat f); echo X >> f & wait; echo $d > f'`, 'old', /lock/, 'X'],
  [`mkdir .hg; mv f .hg; cd .hg; cat f > t; other 'X\\n'; mv t f`, 'old'],
];

/** These come close to a case above, and are races all the same. */
const CARRIED = [
  [`cp f t; sed -i s/none// t; other 'X\\n'; mv t f`, 'old X'],
  [`cp f t; sed -i s/old/new/ t; other 'X\\n'; cp t f`, 'new X'],
  [`grep . f > t; other 'X\\n'; cp t f`, 'old X'],
  [`: > f; cp f f.1; other 'X\\n'; truncate -s 0 f`, 'X'],
  [`other 'W\\n'; cat f > t; other 'X\\n'; dd if=t of=f conv=notrunc status=none; truncate -s 6 f`, 'old W X'],
  [
    `py "p = subprocess.Popen('read x; echo X >> f', shell=True, stdin=-1); d = open('f').read(); p.communicate(b' '); open('f', 'w').write(d)"`,
    'old X',
  ],
  [rewriteAfter(`os.system('echo X >> f & wait')`), 'old X'],
  [`printf 'caf\\351\\n' > f; cat f > t; other 'X\\n'; mv t f; exec < <(tr '\\351' e < f)`, 'cafe X'],
  [
    `holder 'os.write(fd, b"X")' 'fcntl.flock(fd, fcntl.LOCK_EX); os.write(fd, b"W")'; sed -i s/old/new/ f; go`,
    'new WX',
  ],
];

const play = async (w, script, top) => {
  const folder = (await w.sh(`mktemp -d -p ${top}`)).trim();
  const shown = await w.sh(`set +u; cd ${folder}; ${PRELUDE}${script}; [ -p /dev/stdin ] && cat || cat f`);
  return [shown.trim().split(/\s+/).join(' '), folder];
};

for (const [setup, options] of [
  ['protected', { protect: true }],
  ['staged, without passthrough', { driver: KERNEL_MODES[1] }],
]) {
  t.test(`the plain result where nobody raced, ${setup}`, async (t) => {
    const w = await mounted(t, options);
    for (const [script, expected, reason, kept] of PLAIN) {
      if (options.protect) t.equal((await play(w, script, w.dir))[0], expected, `in a plain folder: ${script}`);
      const [shown, folder] = await play(w, script, w.mnt);
      t.equal(shown, expected, script);
      if (!reason) continue;
      const row = (await w.report('carries')).findLast(({ path }) => `${w.mnt}/${path}` === `${folder}/f`);
      t.match(row, { carried: false, reason });
      if (kept) t.equal(await w.sh(`xargs < ${/kept as (\S+)\)/.exec(row.reason)[1]}`), `${kept}\n`);
    }
    for (const [script, expected] of CARRIED) {
      const [shown, folder] = await play(w, script, w.mnt);
      t.equal(shown, expected, script);
      t.match((await w.report('carries')).at(-1), { path: `${folder.slice(w.mnt.length + 1)}/f`, carried: true });
    }
  });
}

t.test('--append-safe GLOB carries in the files that it names, whatever they hold', async (t) => {
  const w = await mounted(t, { args: ['--append-safe', 'f'] });
  const script = `mkdir .git; cd .git; printf 'a\\0' > f; cat f > t; other X; mv t f; exec < <(tr '\\0' 0 < f)`;
  t.equal((await play(w, script, w.mnt))[0], 'a0X');
});

t.test('what a handle appends to the file that it stayed with is in history once it closes', async (t) => {
  const w = await mounted(t);
  const [, folder] = await play(w, `holder 'os.write(fd, b"late")'; gzip < f > t; mv t f; go`, w.mnt);
  t.equal(await w.sh(`cd ${folder}; until cat f@history/1 2> /dev/null; do sleep 0.02; done`), 'late');
});

t.test('appends that are not carried get no new readers in history', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh('echo old > f; chmod 600 f; cat f > t; echo secret >> f & wait; mv t f');
  t.equal(await w.sh('cat f@history/1'), 'secret\n');
  t.match(await w.try(`${AS_NOBODY.join(' ')} cat f f@history/1 $STATS/self/carries`), {
    status: 1,
    stdout: /^old\n.*reason\n$/i,
  });
});

t.test('an append that the new content has already is not doubled', async (t) => {
  const w = await mounted(t, { protect: true });
  const found = await w.py(`
    other = lambda *call: join([fork(*call)])
    def replace(name, text):
        write('t', text); os.rename('t', name)
    write('late', 'old,'); first = os.open('late', os.O_RDONLY); time.sleep(1); other(write, 'late', 'X,', 'a')
    other(lambda: replace('late', read('late')))
    replace('late', read('/proc/self/fd/%d' % first))
    write('shared', 'old,'); read('shared'); other(write, 'shared', 'X,', 'a')
    other(lambda: write('t', read('shared'))); os.rename('t', 'shared')
    out([read('late'), read('shared')])`);
  t.same(found, ['old,X,', 'old,X,'], "after a read of the file just replaced, and a rename of another job's content");
});

t.test('rebases with a post-rewrite hook', async (t) => {
  const w = await mounted(t, { protect: true });
  const script = `
    git init -q; printf '#!/bin/sh\\ncat >> rewritten\\n' > .git/hooks/post-rewrite; chmod +x .git/hooks/post-rewrite
    for i in $(seq 13); do echo $i > c$i; git add c$i; git commit -qm $i; done
    for i in 1 2 3; do git rebase -qf HEAD~12 --exec true 2> /dev/null; ! test -e .git/rebase-merge; done; wc -l < rewritten`;
  t.equal((await play(w, script, w.mnt))[0], '36 old');
});

for (const [what, replace] of [
  ['under the lock', 'mv t$$ q'],
  ['by a job that has no lock', 'echo t$$ > $DIR/ask; read < $DIR/t$$'],
]) {
  t.test(`a lock file that is replaced ${what} still lets one in at a time`, async (t) => {
    const w = await mounted(t, { protect: true });
    w.put(
      '../worker',
      `mkfifo $DIR/t$$; for i in $(seq 40); do
        while exec 9>> q; flock 9; ! [ q -ef /dev/fd/9 ]; do :; done
        echo $(($(cat count) + 1)) > count; : > t$$; ${replace}; exec 9>&-
      done`,
    );
    await w.sh('echo 0 > count; mkfifo $DIR/ask');
    w.bg('exec 3<> $DIR/ask; while read -u 3 t; do mv $t q; echo > $DIR/$t; done');
    t.equal(await w.sh('for w in 1 2 3; do bash -e $DIR/worker & done; wait; cat count'), '120\n');
  });
}

t.test('a moved handle that holds a lock is shown the file that has the lock', async (t) => {
  const w = await mounted(t, { protect: true });
  const same = `print(os.fstat(fd).st_ino == os.stat('f').st_ino, file=sys.stderr)`;
  const lock = 'fcntl.flock(fd, fcntl.LOCK_EX); os.write(fd, b" ")';
  const script = `exec 2>&1; holder "${same}; print(os.pread(fd, 9, 0).decode(), file=sys.stderr)" '${lock}'; sed -i s/old/new/ f; go`;
  t.equal((await play(w, script, w.mnt))[0], 'False old new');
});

// zsh drops its own lock by closing another descriptor, so it does race, and in a plain folder it loses lines now and then.
t.test('shells that share a history file double no line', async (t) => {
  const w = await mounted(t, { protect: true });
  w.put('../.zshrc', 'HISTFILE=$PWD/history HISTSIZE=1000 SAVEHIST=1000; setopt sharehistory histfcntllock\n');
  const counts = [];
  for (let run = 0; run < sized(100, 4); run++) {
    const script = `rm -f history
      for s in a b c; do seq -f ": $s%g" 40 | ZDOTDIR=$DIR setsid zsh -di 2> /dev/null > /dev/null & done; wait
      grep -o '[abc][0-9]*$' history | sort | uniq -c | awk '{ n[$1]++ } END { for (k in n) print k, n[k] }'`;
    counts.push(await w.sh(script));
  }
  t.match(counts.join(''), /^(1 \d+\n)+$/, 'each line that is there is there once');
  t.ok(counts.includes('1 120\n'), 'and all are there');
});

t.test('where there is no room to carry, a rewrite does what it would in a plain folder', async (t) => {
  const w = await mounted(t, { protect: true, before: (w) => w.sh('mount -t tmpfs -o size=4m tmpfs src') });
  const fill = '! cat /dev/zero 2> /dev/null > ballast';
  const race = (length) => `head -c ${length} /dev/zero | tr '\\0' x >> log & wait`;
  for (const [rewrite, expected] of [
    [`d=$(grep -v 5 log); ${fill}; ${race(1)}; echo "$d" > log`, 'grep -v 5'],
    [`d=$(cat log); ${race(9000)}; ${fill}; printf '%s\\n' "$d" | dd of=log bs=64k status=none`, 'cat'],
    [`grep -v 5 log > t; ${race(9000)}; ${fill}; mv t log`, 'grep -v 5'],
  ]) {
    const check = `tr -d x < log | cmp - <(seq 100000 | ${expected})`;
    t.match(await w.try(`set -e; rm -f ballast log; seq 100000 > log; ${rewrite}; ${check}`), { status: 0 }, rewrite);
  }
  t.match((await w.report('carries')).at(-1), { carried: false, bytes: 9000, reason: /no room.*kept as/ });
});

t.test('content that outgrows the room to stage it is written as in a plain folder', async (t) => {
  const w = await mounted(t, { protect: true, before: (w) => w.sh('mount -t tmpfs -o size=20m tmpfs src') });
  const script =
    'echo old > f; cat f; echo X >> f & wait; seq 2000000 > f; seq 2000000 | cmp - f; cat $STATS/self/carries';
  // On busy cores, its first half second is over before the room runs out.
  t.match(await w.sh(script), /rewrite +(false .*no room|true)/);
  const slow = '{ seq 1000; sleep 1.2; seq 1001 2000000; } > f; seq 2000000 | cmp - f && echo whole';
  t.equal(
    await w.sh(`rm f; echo old > f; cat f; echo X >> f & wait; ${slow}`),
    'old\nwhole\n',
    'also where the append has been carried before the room runs out',
  );
});

t.test("a deleted file's blocks are free at once", async (t) => {
  const w = await mounted(t, { before: (w) => w.sh('mount -t tmpfs -o size=4m tmpfs src') });
  const found = await w.py(`
    write('f', 'x' * 3000000); read('f'); join([fork(write, 'f', 'X', 'a')]); os.unlink('f')
    write('f', 'y' * 3000000); out(read('f')[-2:])`);
  t.equal(found, 'yX');
});

t.test('an append that reaches a file after its deletion follows the new content too', async (t) => {
  const w = await mounted(t);
  const found = await w.py(`
    def replace(name, late):
        other = lambda name, text: join([fork(write, name, text, 'a')])
        write(name, 'old,'); other_name = late(name)
        read(name); other(name, 'X,'); os.unlink(name); other(other_name, 'Y,'); write(name, 'new,')
        return read(name)
    out([replace('held', lambda name: '/proc/self/fd/%d' % os.open(name, os.O_RDONLY)),
         replace('linked', lambda name: os.link(name, 'link') or 'link')])`);
  t.strictSame(found, ['new,X,Y,', 'new,X,Y,']);
});

// The edges of the rule for carried appends: whose appends, after whose read, and to whom.
import t from 'tap';
import { AS_NOBODY, KERNEL_MODES, mounted } from '../support/mount.js';

const NOBODY = AS_NOBODY.join(' ');
/** `other TEXT` appends as someone else, and waits for that. */
const PRELUDE = 'other() { (echo "$1" >> $F) & wait $!; }; rm -f $F t; echo old > $F\n';

const CASES = [
  ['cat $F > /dev/null; echo x >> $F; echo y > $F', 'y'],
  ['cat $F > /dev/null; /bin/echo x >> $F; echo y > $F', 'y'],
  ['cat $F > /dev/null; echo x | tee -a $F > /dev/null; (/bin/echo x >> $F); /bin/echo y > $F', 'y'],
  ['cat $F > t; echo x >> $F; mv t $F', 'old'],
  ['other X; echo y > $F', 'y'],
  ['other X; echo y > t; mv t $F', 'y'],
  ['other X; cat $F > /dev/null; echo y > $F', 'y'],
  ['cat $F > /dev/null & wait; other X; echo y > $F', 'y'],
  ['other W; dd if=$F bs=1 count=1 status=none > /dev/null; other X; echo y > $F', 'y'],
  ['cat $F > /dev/null; other X; rm $F; echo y > $F', 'y'],
  ['other W; cat $F > /dev/null; other X; mv $F t; echo y > $F; rm t', 'y X'],
  ['other W; cat $F > /dev/null; other X; mv $F t; : > $F; gzip -f t; rm t.gz', ''],
  ['cat $F > /dev/null; other X; echo y > $F', 'y X'],
  ['read -r -d "" d < $F || true; other X; /bin/echo x >> $F; other Z; echo y > $F', 'y X Z'],
  ['cat $F > t; other X; echo x >> $F; other Z; mv t $F', 'old X Z'],
  ['cat $F > /dev/null; other X; echo x >> $F; other Z; truncate -s 2 $F', 'olX Z'],
  ['cat $F > /dev/null; other X; truncate -s 5 $F', 'old X'],
  [
    `python3 -c 'import os, sys; f = sys.argv[1]; open(f).read(); os.system("echo X >> " + f); os.truncate(f, 0)' $F`,
    '',
  ],
  ['cat $F > /dev/null; other X; echo y > $F; other Z; echo z > $F', 'z X Z'],
  [`bash -c 'cat $F > t; setsid sh -c "echo X >> $F"; mv t $F'`, 'old X'],
  ['other W; cat $F > /dev/null; rm $F; echo y > $F; other X; echo z > $F', 'z'],
  ['cat $F > t; echo X >> $F & wait; (sh -c "echo Y >> $F") & wait; mv t $F', 'old X Y'],
  ['cat $F > t; (echo x >> $F); bash -c "echo y >> $F; :"; : | echo z >> $F; mv t $F', 'old'],
  ['other W; tail -n 1 $F > t; other X; mv t $F', 'W X'],
  ['cat $F > /dev/null; other X; sed s/o/O/ $F > $F', 'Old X'],
  ['cat $F > /dev/null; other X; livefs rewrite $F -- sed /X/d; echo y > $F', 'y'],
  ['cat $F > /dev/null; other X; cat $F@drain > /dev/null; echo y > $F', 'y'],
  ['exec 3>> $F; sed -i s/o/O/ $F; echo x >&3; sed -i s/l/L/ $F; echo z >&3', 'OLd x z'],
  ['exec 3>> $F; echo y > t; mv t $F; echo x >&3', 'y'],
  ['exec 3>> $F; flock 3; sed -i s/o/O/ $F; flock -u 3; flock 3; flock -n $F true || echo locked >&3', 'Old'],
];

for (const [setup, file, options] of [
  ['staged', 'f', {}],
  ['in place', 'a.log', {}],
  ['in place, without passthrough', 'a.log', { driver: KERNEL_MODES[1] }],
]) {
  t.test(`whose appends are carried, ${setup}`, async (t) => {
    const w = await mounted(t, options);
    for (const [script, expected] of CASES)
      t.equal(await w.sh(`${PRELUDE}${script}; xargs < $F`, { env: { F: file } }), `${expected}\n`, script);

    const env = { F: file };
    await w.sh(`${PRELUDE}cat $F`, { env });
    await w.sh('echo X >> $F', { env });
    t.equal(
      await w.sh('echo y > $F; cat $F', { env }),
      'y\n',
      'commands of a program that is no shell are jobs of their own',
    );

    const racing = await w.py(`
      F = '${file}'; write(F, 'old,'); other = lambda text: join([fork(write, F, text, 'a')])
      first = read(F); other('X,'); subprocess.run(['sed', '-i', 's/old/sed/', F]); other('Y,')
      join([fork(lambda: write(F, read(F).upper()))]); other('Z,'); write(F, first); out(read(F))`);
    t.equal(racing, 'old,X,Y,Z,', 'a job that others have overtaken still keeps what came after its read');
  });
}

for (const driver of KERNEL_MODES) {
  t.test(`redirected output and an appender on one file, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    for (const file of ['new', 'a.log', 'a.log']) {
      const writer = w.bg(`exec > ${file}; echo ready >&2; exec cat`, { input: null });
      await writer.shows('ready');
      let all = '';
      for (const line of ['one', 'TWO', 'three', 'four', 'FIVE', 'six']) {
        if (line < 'a') await w.sh(`echo ${line} >> ${file}`);
        else writer.stdin.write(`${line}\n`);
        all += `${line}\n`;
        await w.py(`until(lambda: read('${file}') == ${JSON.stringify(all)}); out(0)`);
      }
      await writer.kill();
      t.equal(w.get(file), all, file);
    }
    t.equal(await w.metric('livefs_interleaved_writes_total'), 9);
  });

  t.test(`a reader that races appends never meets the end early, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    const early = await w.py(`
      write('f', 'x', 'a')
      appender = fork(lambda: [write('f', 'x' * 99, 'a') for _ in range(3000)]); early = 0
      while os.waitpid(appender, os.WNOHANG) == (0, 0):
          size = os.stat(SRC + '/f').st_size; early += len(read('f')) < size
      out(early)`);
    t.equal(early, 0);
  });
}

t.test("an appender's new file does not fail the deleter's exclusive create, and is there for its reads", async (t) => {
  const w = await mounted(t);
  const found = await w.py(`
    def vacate(name, mode='a'):
        other = lambda text, mode='a': join([fork(write, name, text, mode)])
        other('old,'); read(name); other('X,'); began = time.monotonic(); os.unlink(name); other('Y,', mode)
        return time.monotonic() - began < 0.5
    replaced = next(name for name in 'abcdefgh' if vacate(name)); write(replaced, 'new,', 'x')
    def is_found(name, wait):
        vacate(name); wait(time.monotonic() + 1.5); return os.path.exists(name) and read(name)
    def compute(until):
        while time.monotonic() < until: pass
    vacate('taken', 'w'); taken = code(write, 'taken', 'new,', 'x')
    out([read(replaced), taken, is_found('slept', lambda until: time.sleep(1.5)), is_found('busy', compute)])`);
  t.same(found, ['new,X,Y,', 'EEXIST', 'Y,', 'Y,']);
});

t.test('a read that the kernel served by itself may double a line, and that is counted', async (t) => {
  const w = await mounted(t);
  const found = await w.py(`
    found = []
    for mode, new in [('r', 'new,'), ('r+', 'new,'), ('r+', 'much longer,')]:
        name = mode + new; write(name, 'old,'); f = open(name, mode + 'b', 0); f.read()
        join([fork(write, name, 'X,', 'a')])
        if mode == 'r': f.close(); write(name, new)
        else: f.seek(0); f.write(new.encode()); f.truncate(); f.close()
        found.append(read(name))
    write('g', 'old,'); f = open('g'); join([fork(write, 'g', 'X,', 'a')]); text = f.read(); f.close(); write('g', text)
    out(found + [read('g'), metric('livefs_uncertain_carries_total') >= 3])`);
  t.same(found, ['new,X,', 'new,X,', 'much longer,X,', 'old,X,X,', true]);
});

t.test("--append-safe '!GLOB' takes files out", async (t) => {
  const w = await mounted(t, { args: ['--append-safe', '!*.dat'] });
  for (const [F, expected] of [
    ['a.dat', 'old\n'],
    ['a.txt', 'old\nX\n'],
  ])
    t.equal(await w.sh(`${PRELUDE}cat $F > t; other X; mv t $F; cat $F`, { env: { F } }), expected);
});

t.test('carrying gives nobody new rights', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  for (const [what, old, fresh, expected] of [
    ['the same rights', '666', '666', 'old X held'],
    ['fewer readers', '666', '622', 'old X held'],
    ['more readers', '622', '666', 'old'],
    ['a reader by ACL', '622', '622 t; setfacl -m u:7:r', 'old'],
    ['a file that the appender may not write', '666', '644', 'old'],
    ['a file with another name', '666', '666 t; ln -f t elsewhere; test -e', 'old'],
  ]) {
    await w.sh(`rm -f f; echo old > f; chmod ${old} f`);
    const holder = w.bg(`exec ${NOBODY} sh -c 'exec >> f; echo ready >&2; read x; echo held'`, { input: null });
    await holder.shows('ready');
    await w.sh(`cat f > t; chmod ${fresh} t; ${NOBODY} sh -c 'echo X >> f' & wait; mv t f`);
    holder.stdin.end('\n');
    await holder.done;
    t.equal(await w.sh('xargs < f'), `${expected}\n`, what);
  }
  t.equal(await w.metric('livefs_refused_carries_total'), 8);
  t.match(await w.reasons(), /appends were not carried.*more readers/);
});

t.test('appends are kept within reach where the new file cannot be opened for writing', async (t) => {
  const w = await mounted(t);
  await w.sh('echo old > f; cp /bin/sleep t');
  const running = w.start([`${w.src}/t`, '600']);
  await w.sh(`until [ /proc/${running.pid}/exe -ef $SRC/t ]; do sleep 0.01; done`);
  const script = 'cat f > /dev/null; (echo X >> f) & wait; touch t; mv t f; cmp f /bin/sleep; cat f@history/1';
  t.equal(await w.sh(script), 'X\n');
  t.match(await w.reasons(), /appends were not carried into the new file \(its output is kept/);
});

t.test('a rename that fails leaves both files as they were', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh('mkdir -m 1777 d; echo old > d/f; chmod 666 d/f');
  const script = 'umask 0; cat d/f > d/t; (echo X >> d/f) & wait; ! mv d/t d/f 2> /dev/null; cat d/f d/t';
  t.equal(await w.sh(`${NOBODY} bash -ec '${script}'`), 'old\nX\nold\n');
});

t.test('a log can be emptied on a full disk', async (t) => {
  const w = await mounted(t, { before: (w) => w.sh('mount -t tmpfs -o size=1m tmpfs src') });
  for (const empty of ['truncate -s 0 $F', ': > $F']) {
    const fill =
      'head -c 500K /dev/zero >> $F; cat $F > /dev/null; other X; ! cat /dev/zero 2> /dev/null > $SRC/ballast';
    t.equal(await w.sh(`${PRELUDE}${fill}; ${empty}; rm ballast; cat $F`, { env: { F: 'a.log' } }), 'X\n', empty);
  }
});

t.test('saves by vim and nano under an appender', async (t) => {
  const w = await mounted(t);
  const tmux = 'tmux -S $DIR/tmux';
  const shown = (text) => `until ${tmux} capture-pane -p | grep -q '${text}'; do sleep 0.05; done`;
  for (const [editor, typed, save] of [
    ['nano -I', 'new', 'C-x y Enter y'],
    ["vim.tiny -u NONE -N -n -c 'set backupcopy=no'", 'inew', 'Escape :wq Enter y'],
    ["vim.tiny -u NONE -N -n -c 'set nowritebackup'", 'inew', 'Escape :wq Enter y'],
  ]) {
    const script = `
      rm -f f; echo old > f; exec 3>> f; ${tmux} new-session -d "${editor} f; touch $DIR/saved" 3>&-
      ${shown('old')}; echo X >&3; ${tmux} send-keys ${typed}; ${shown('newold')}
      for key in ${save}; do ${tmux} send-keys $key 2> /dev/null || true; sleep 0.2; done
      until [ -e $DIR/saved ]; do ${tmux} send-keys Enter 2> /dev/null || true; sleep 0.1; done; rm $DIR/saved; echo held >&3; xargs < f`;
    t.equal(await w.sh(script, { timeout: 30_000 }), 'newold X held\n', editor);
  }
});

// One suite for every driver. Whatever a driver does not declare as unsupported must hold for it.
import fs from 'node:fs';
import { mounted, mountsUnder, serve } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';

/** For each capability, a script that exits 0 exactly when a default mount has it. */
const PROBES = {
  'share-modes': 'echo a > s; exec 3< s@share/none; ! cat s',
  rewrites: 'printf "b\\na\\n" > r; sort r > r; [ "$(cat r)" = "$(printf "a\\nb")" ]',
  'caller-pid': `echo old > k; bash -c 'exec > k; echo new; kill -9 $$' || true; [ "$(cat k)" = old ]`,
  'source-locks': 'touch l; flock l sh -c "! flock -n $SRC/l true"',
  'own-inodes': 'echo 12345 > o; exec 3< o; echo 1 > o; cat o; [ "$(stat -L -c %s /dev/fd/3)" = 6 ]',
  'inode-numbers': 'echo a > i; grep a i > i; ln i j; [ i -ef j ]',
  'shared-mmap': `echo a > m; python3 -c "import mmap; f = open('m', 'r+b'); mmap.mmap(f.fileno(), 0)"`,
  poll: `echo 1 > $STATS/values/p; python3 -c "
import select, sys, os
f = open(sys.argv[1]); f.read(); p = select.poll(); p.register(f, select.POLLPRI)
os.system('echo 2 > ' + sys.argv[1]); assert p.poll(500)" $STATS/values/p`,
  'exact-times': 'touch -d @1.123456789 e; [ "$(stat -c %.9Y $SRC/e)" = 1.123456789 ]',
  'single-times': 'touch -d @5 t; touch -m -d @7 t; touch -a t; [ "$(stat -c %Y $SRC/t)" = 7 ]',
  'byte-names': 'touch "$(printf "caf\\351")"; [ -e "$SRC/$(printf "caf\\351")" ]',
  holes: `touch h; fallocate -l 8192 h; fallocate -p -o 0 -l 4096 h`,
};
const FLAGS = {
  'allow-other': ['--allow-other'],
  'share-wait': ['--share-wait', '1s'],
  'source-locks': ['--mandatory-locks', '*'],
};

export function behaviour(t, driver) {
  t.test('it has the capabilities that it declares, and no others', async (t) => {
    const w = await mounted(t, { driver });
    const unsupported = ((await w.report('status')).unsupported ?? '').split(' ');
    for (const [capability, script] of Object.entries(PROBES)) {
      const { status, stderr } = await w.try(`set -e; ${script}`);
      t.equal(status === 0, !unsupported.includes(capability), capability, { stderr });
    }
    await w.server.stop();
    for (const [capability, args] of Object.entries(FLAGS)) {
      if (unsupported.includes(capability))
        await t.rejects(serve(w, { driver, args }), new RegExp(`${args[0]} is refused with`));
      else t.equal((await (await serve(w, { driver, args })).server.stop()).status, 0, args[0]);
    }
  });

  t.test('plain files', async (t) => {
    const w = await mounted(t, { driver });
    const script = `
      umask 027; mkdir -p 'a b/é'; cd 'a b'; echo one > f; echo two >> f; ln -s f link; ln f hard; mkfifo pipe
      head -c 3000000 /dev/zero | tr '\\0' x > big; printf yy | dd of=big bs=1 seek=5 conv=notrunc status=none
      truncate -s 2000000 big; chmod 604 big; chown 12:34 big; mv big é/moved; setfattr -n user.k -v value f
      exec 3<> gone; rm gone; echo kept >&3; exec 3>&-
      touch -d '2020-02-03 04:05:06.789' f; cp -p f copy; tar cf - f | tar xf - -C é; rmdir é 2>/dev/null || echo not empty
      sleep 0.2; find . -mindepth 1 -printf '%p %y %m %U:%G %n\\n' | sort; stat -c '%s %y' f copy é/f
      cat link hard; readlink link; getfattr -d f; md5sum é/moved`;
    fs.mkdirSync(`${w.dir}/plain`);
    t.equal(await w.sh(script), await w.sh(script, { cwd: `${w.dir}/plain` }));
    t.equal(await w.sh('stat -f -c %b .'), await w.sh('stat -f -c %b $SRC'));
    t.equal(
      await w.sh(
        'git init -q r; cd r; echo x > x; git add x; git -c user.name=n -c user.email=e commit -qm m; git gc -q; git fsck; git status -s',
      ),
      '',
    );
    t.equal(await w.sh('ls -A'), 'a b\nr\n', 'the stats tree is not listed');
  });

  t.test('generated files read whole in every way', async (t) => {
    const before = (w) => fs.writeFileSync(`${w.dir}/c.yaml`, 'files: { n: { exec: [seq, 30000] } }');
    const w = await mounted(t, { driver, source: false, before, args: ['--config', 'c.yaml'] });
    await w.sh('seq 30000 > $DIR/n');
    const readers = [
      'cat n',
      'tail n',
      'tail -n 40000 n',
      'head -n 20000 n',
      'grep 99 n',
      'wc n | xargs',
      'wc -c n',
      'tac n',
      'cp n $DIR/copy; cat $DIR/copy',
      'dd if=n bs=7 count=3000 status=none',
      `node -e "process.stdout.write(require('fs').readFileSync('n'))"`,
      `python3 -c "import shutil, sys; shutil.copyfile('n', sys.argv[1])" $DIR/copy; cat $DIR/copy`,
    ];
    for (const reader of readers)
      t.equal(await w.sh(`(${reader}) | md5sum`), await w.sh(`(${reader}) | md5sum`, { cwd: w.dir }), reader);
    t.equal(
      await w.sh('ls'),
      'counters\ngauges\nhistograms\nhost\nmetrics\nn\nself\nseries\nstreams\ntextfile\nvalues\n',
    );
    t.match(await w.sh('cat host/loadavg'), /^\d+\.\d\d \d+\.\d\d \d+\.\d\d\n$/);
    t.match((await w.try('echo x > self/status')).stderr, /Permission denied/);
  });

  t.test('publishing', async (t) => {
    const w = await mounted(t, { driver, source: false, args: ['--metrics', '0'] });
    const follower = await w.sh('echo first >> streams/s').then(() => w.bg('tail -f -s 0.05 streams/s'));
    await w.sh(`
      echo 1 > values/t,room=a; echo 21.5 > values/t,room=a; echo 'up 1' > textfile/x.prom.1; mv textfile/x.prom.1 textfile/x.prom
      for i in 1 2 3 4; do (for j in $(seq 25); do echo 1 >> counters/c_total; done) & done; wait; echo second >> streams/s`);
    const scrape = await (await fetch(w.url)).text();
    for (const line of ['t{room="a"} 21.5', 'c_total 100', 'up 1', 'livefs_stream_lines_total{stream="s"} 2'])
      t.ok(scrape.includes(`\n${line}\n`), line);
    await follower.shows('first\nsecond\n');
    t.equal(
      await w.py(`out([code(write, 'textfile/x.prom', 'up up\\n'), read('textfile/x.prom')])`).then(String),
      'EINVAL,up 1\n',
    );
    t.equal(await w.sh('rm values/t,room=a; ls values; grep -c ^t metrics || true'), '0\n');
  });

  t.test('share modes', async (t) => {
    const w = await mounted(t, { driver, args: ['--share', '*.x=exclusive'] });
    const results = await w.py(`
      write('f.x', 'whole'); os.link('f.x', 'other')
      with open('f.x') as holder:
          refused = [code(write, 'f.x', ''), code(read, 'other'), code(read, 'f.x@line/1'), code(os.unlink, 'f.x'), code(os.rename, 'f.x', 'g'), code(os.truncate, 'f.x', 0)]
      out([set(refused) == {'EBUSY'}, {read('f.x') for _ in range(300)} == {'whole'}])`);
    t.same(results, [true, true]);
  });

  t.test('rewrites keep every append', async (t) => {
    const w = await mounted(t, { driver });
    t.equal(
      (await w.try('echo kept > f; grep kept f > f; cat f; rm f')).stdout,
      'kept\n',
      'a filter that refuses its own output as input loses nothing',
    );
    await w.sh(`
      touch f; for a in a b; do (for i in $(seq 400); do echo "$a $i"; echo junk; sleep 0.002; done >> f) & done
      while [ -n "$(jobs -r)" ]; do sed /junk/d f > f; done; sed /junk/d f > f`);
    for (const name of ['a', 'b']) t.equal(await w.sh(`grep '^${name} ' f | cut -d' ' -f2`), await w.sh('seq 400'));
    t.equal(await w.sh('wc -l < f; livefs rewrite f -- head -n 1; wc -l < f; ls -A $SRC'), '800\n1\nf\n');
    t.equal(await w.sh('echo old > g; ln g h; exec 3< g; echo new > g; cat h - <&3'), 'new\nold\n');
  });

  t.test('views', async (t) => {
    const w = await mounted(t, { driver });
    w.put('t.csv', 'a,b\n"c,d",e\nf,g\n');
    t.equal(await w.sh('cat t.csv@line/{1,-1,2:1,count} t.csv@part/{1,2}of2'), 'a,b\nf,g\nc,d\n3\na,b\n"c,d",e\nf,g\n');
    t.equal(
      await w.sh('echo x > t.csv@line/1; echo y >> t.csv@line/1; rm t.csv@line/3; cat t.csv@drain; wc -c < t.csv'),
      'x\ny\nf,g\n0\n',
    );
    t.match((await w.try('cat t.csv@line/9')).stderr, /No such file/);
    w.put('app.log', 'before\n');
    const follower = w.bg('exec cat app.log@follow');
    await eventually(async () => (await w.report('handles')).some(({ path }) => path === 'app.log@follow'));
    await w.sh(
      'echo 1 >> app.log; mv app.log app.old; echo 2 >> app.old; sleep 0.1; echo 3 >> app.log; sleep 0.1; echo 4 >> $SRC/app.log',
    );
    await follower.shows('4\n');
    t.equal((await follower.kill('SIGINT')).stdout, '1\n2\n3\n4\n');
  });

  t.test('SIGTERM with files open ends promptly, commits nothing half-written and leaves no mount', async (t) => {
    const w = await mounted(t, { driver });
    w.put('f', 'old\n');
    w.put('app.log', '');
    const follower = w.bg('exec cat app.log@follow');
    const writer = w.bg('exec 3> f; echo half >&3; echo ready; read; echo rest >&3', { input: null });
    await writer.shows('ready');
    await eventually(async () => (await w.report('handles')).some(({ path }) => path === 'app.log@follow'));
    t.equal((await w.server.stop()).status, 0, 'it did not have to be killed');
    await follower.done;
    writer.stdin.end('\n');
    t.equal((await writer.done).status, 1, 'the writer is told');
    t.same([w.get('f'), fs.readdirSync(w.src), mountsUnder(w.dir)], ['old\n', ['app.log', 'f'], []]);
  });

  t.test('a mountpoint is only ever a path', async (t) => {
    const before = (w) => {
      w.mnt = `${w.dir}/a, "b" $(touch pwned) \\ '`;
      fs.renameSync(w.src, (w.src = `${w.dir}/s,ro\\x`));
    };
    const w = await mounted(t, { driver, before });
    await w.sh('echo x > f');
    t.equal((await w.start(['livefs', 'unmount', w.mnt], { cwd: w.dir }).done).status, 0);
    t.same(
      [
        (await w.server.done).status,
        mountsUnder(w.dir),
        w.get('f'),
        fs.existsSync(`${w.dir}/pwned`),
        fs.existsSync('/pwned'),
      ],
      [0, [], 'x\n', false, false],
    );
  });

  t.test('a refused rename keeps the open file that it would have replaced', async (t) => {
    const w = await mounted(t, { driver });
    const script = `
      S = os.environ['STATS'] + '/textfile/'
      for path, text in [('kept', 'kept'), ('removed', ''), ('new', ''), (S + 'a.prom', 'a 1\\n'), (S + 'bad.tmp', 'not valid\\n')]:
          write(path, text)
      held = [open(path) for path in ['kept', 'removed', 'new@share/r', S + 'a.prom']]
      os.unlink('removed')
      outcomes = [code(os.rename, 'new', 'kept'), code(os.rename, 'new', 'removed'), code(os.rename, S + 'bad.tmp', S + 'a.prom')]
      for file in held:
          file.close()
      until(lambda: not any(name.startswith('.fuse') for name in os.listdir(SRC)))
      out([outcomes, sorted(os.listdir(SRC)), read(SRC + '/kept'), read(S + 'a.prom')])`;
    t.same(await w.py(script), [['EBUSY', 'EBUSY', 'EINVAL'], ['kept', 'new'], 'kept', 'a 1\n']);
  });

  t.test('a truncating open that the kernel fails after our answer commits nothing', async (t) => {
    const w = await mounted(t, { driver });
    w.put('f', 'one\ntwo\n');
    // Landlock is asked about the truncation only once the file is open.
    const outcomes = await w.py(`
      import ctypes
      libc, TRUNCATE = ctypes.CDLL(None), 1 << 14
      ruleset = libc.syscall(444, struct.pack('Q', TRUNCATE), 8, 0)
      out([code(write, path, '') for path in ['f', 'f@line/1']] if ruleset >= 0 and libc.syscall(446, ruleset, 0) == 0 else None)`);
    if (outcomes === null) return t.skip('this kernel has no Landlock');
    t.same([outcomes, await w.sh('cat f')], [['EACCES', 'EACCES'], 'one\ntwo\n']);
    t.equal(await w.sh(': > f; wc -c < f'), '0\n', 'one that succeeds still empties the file');
  });

  t.test('huge offsets, huge counts and long names that are not UTF-8', async (t) => {
    const before = (w) => w.sh('mount -t tmpfs -o size=1m,nr_inodes=10000000000000000 tmpfs src; printf whole > src/f');
    const w = await mounted(t, { driver, before, args: ['--no-kernel-passthrough'] });
    const script = `
      open(SRC.encode() + b'/' + b'\\xe9' * 90, 'w').close()
      fd = os.open('f', os.O_RDWR)
      out([code(os.pwrite, fd, b'x', 1 << 60), code(os.ftruncate, fd, 1 << 60), code(os.truncate, 'f', 1 << 60), len(os.pread(fd, 9, 1 << 60)),
           read('f'), len(os.listdir()), os.statvfs('.').f_files > 0])`;
    t.same(await w.py(script), ['EFBIG', 'EFBIG', 'EFBIG', 0, 'whole', 2, true]);
  });

  t.test('--read-only, and unmounting from outside', async (t) => {
    const w = await mounted(t, { driver, args: ['--read-only'] });
    w.put('f', 'a\n');
    t.same(await w.py(`out([read('f@line/1'), code(write, 'f', ''), code(read, 'f@drain'), code(os.unlink, 'f')])`), [
      'a\n',
      'EROFS',
      'EROFS',
      'EROFS',
    ]);
    await sleep(50);
    await w.sh('umount $MNT', { cwd: '/' });
    t.same([(await w.server.done).status, w.get('f')], [0, 'a\n']);
  });
}

import fs from 'node:fs';
import t from 'tap';
import { AS_NOBODY, becomeNobody, descriptorsOf, KERNEL_MODES, mounted, ROOT } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';

const NOBODY = AS_NOBODY.join(' ');

const SETUPS = {
  ...Object.fromEntries(KERNEL_MODES.map((driver) => [driver, { driver }])),
  'as nobody': { before: becomeNobody },
};

for (const [name, setup] of Object.entries(SETUPS)) {
  t.test(`real programs, ${name}`, async (t) => {
    const w = await mounted(t, setup);
    t.match(
      (await w.report('status')).passthrough,
      name === 'kernel' ? /^yes$/ : /^no, it (is turned off|needs CAP_SYS_ADMIN)$/,
    );
    const root = w.entry ? `${w.dir}/pkg` : ROOT;

    await w.sh(`
      git init -q $DIR/origin; cd $DIR/origin; cp -r ${root}/src .; git add .; git -c user.name=n -c user.email=e commit -qm m
      cd $MNT; git clone -q --no-local $DIR/origin clone; cd clone; git gc -q --aggressive`);
    t.equal(await w.sh('cd clone; git fsck --full; git status -s; diff -r src $DIR/origin/src'), '', 'git');

    const wal = await w.sh(`
      sqlite3 db 'pragma journal_mode=wal; create table t(w, i)'
      for w in 1 2; do seq 300 | sed "s/.*/insert into t values($w, &);/" | sqlite3 -bail -cmd '.timeout 30000' db & done; wait -n; wait -n
      sqlite3 db 'select count(distinct w || "-" || i), count(*) from t; pragma integrity_check'`);
    t.equal(wal, 'wal\n600|600\nok\n', 'sqlite3');

    const second = await w.sh(`
      cp -r ${root}/src $DIR/tree; cd $DIR/tree; ln index.ts hard; ln -s index.ts soft; setfattr -n user.a -v b hard; touch "$(printf 'caf\\351')"
      rsync -aHX --modify-window=-1 . $MNT/tree; rsync -aHX --modify-window=-1 -i . $MNT/tree; rsync -aHX -c -i . $SRC/tree`);
    t.equal(second, '', 'a second rsync copies nothing');
    t.equal(
      await w.sh('cp /bin/echo prog; ./prog runs; echo a > ro; { chmod 444 ro; echo b; } > ro; cat ro'),
      'runs\nb\n',
    );
  });
}

t.test('find over 20,000 files needs few descriptors', async (t) => {
  const w = await mounted(t, { wrap: ['prlimit', '--nofile=256:256'] });
  for (let index = 0; index < 20_000; index++) w.put(`d${index % 50}/e${index % 7}/f${index}`, 'x');
  const before = descriptorsOf(w.pid);
  t.equal(
    await w.sh('ulimit -n 256; find . -type f -ls | wc -l; find . -type f -exec cat {} + | wc -c'),
    '20000\n20000\n',
  );
  await eventually(() => descriptorsOf(w.pid) <= before + 2);
  t.equal(
    await w.sh(
      'mkdir flat; (cd $SRC/flat; seq 5000 | xargs touch); ls flat | sort -u | wc -l; rm -r flat; ls | grep -c flat || true',
    ),
    '5000\n0\n',
  );
});

for (const driver of KERNEL_MODES) {
  t.test(`POSIX details, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    const script = `
      results = []
      with open('sparse', 'wb') as f:
          f.seek(5 << 30); f.write(b'x'); f.flush()
          results += [os.lseek(f.fileno(), 0, os.SEEK_DATA), os.stat('sparse').st_blocks < 100]
      write('m', 'a' * 8192)
      with open('m', 'r+b') as f, mmap.mmap(f.fileno(), 0) as m:
          m[5000:5002] = b'zz'; m.flush(); results.append(read('m')[4999:5003])
      with open('m', 'a+b') as f, mmap.mmap(f.fileno(), 0) as m:
          m[0:1] = b'q'; m.flush(); f.write(b'!'); f.flush(); results += [read('m')[0], len(read('m'))]
      fd = os.open('u', os.O_RDWR | os.O_CREAT, 0); os.unlink('u'); os.write(fd, b'abc'); os.fchmod(fd, 0o640); os.ftruncate(fd, 2)
      results += [os.fstat(fd).st_nlink, os.fstat(fd).st_mode, read('/proc/self/fd/%d' % fd)]
      os.utime('m', ns=(-1500000001, 2**33 * 10**9 + 7)); results += [os.stat('m').st_atime_ns, str(os.stat('m').st_mtime_ns)]
      os.setxattr('m', 'user.e', b''); os.setxattr('m', 'user.b', bytes(range(256)))
      results += [sorted(os.listxattr('m')), os.getxattr('m', 'user.b').hex(), code(os.getxattr, 'm', 'user.no'), code(os.setxattr, 'm', 'user.e', b'', os.XATTR_CREATE)]
      os.mkdir('d'); home = os.open('.', 0); os.chdir('d'); os.rename('../d', '../e'); write('in', ''); os.unlink('in'); os.rmdir('../e')
      results += [os.stat('.').st_nlink, code(write, 'x', '')]; os.fchdir(home)
      for _ in range(30): os.mkdir('n' * 200); os.chdir('n' * 200)
      write('deep', 'below PATH_MAX'); results += [read('deep'), code(write, 'n' * 256, '')]
      out(results)`;
    fs.mkdirSync(`${w.dir}/plain`);
    t.same(await w.py(script), await w.py(script, { cwd: `${w.dir}/plain` }));
  });

  t.test(`changes behind the mount show within a second, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    for (const name of ['same-size', 'replaced', 'removed', 'd/f']) w.put(name, 'old');
    await w.sh('cat same-size replaced removed d/f; ls -l . d');
    await w.sh('printf new > same-size; echo longer > tmp; mv tmp replaced; rm removed; mv d e; touch added', {
      cwd: w.src,
    });
    t.equal(await w.sh('cat same-size replaced'), 'newlonger\n', 'an open sees them at once');
    await sleep(1000);
    const list = "find . -mindepth 1 -printf '%p %s %i\\n' | sort; ls removed d 2>&1 || true";
    t.equal(await w.sh(list), await w.sh(list, { cwd: w.src }));
  });
}

for (const args of [[], ['--no-kernel-passthrough'], ['--allow-other']]) {
  t.test(`a name that is replaced again and again is always there [${args}]`, async (t) => {
    const w = await mounted(t, { args });
    const outcomes = await w.py(`
      def replace(folder):
          temporary = folder + '/tmp%d' % os.getpid()
          while not os.path.exists(SRC + '/../stop'):
              write(temporary, random.choice('0123456789') * 99 + '\\n'); os.rename(temporary, folder + '/f')
              os.symlink('f', temporary); os.rename(temporary, folder + '/link')
      def whole(name):
          text = read(name); return len(text) == 100 and len(set(text)) == 2
      def outcome(look, name):
          try: return look(name) or 'wrong: ' + name
          except OSError as error: return str(error)
      looks = [whole, lambda name: os.stat(name).st_size == 100, lambda name: os.access(name, os.R_OK)]
      write('f', '0' * 99 + '\\n'); os.symlink('f', 'link'); writers = [fork(replace, '.'), fork(replace, SRC)]
      seen = {outcome(look, name) for _ in range(60) for look in looks for name in ['f', 'link', 'f@line/1', 'link@line/1', 'f@share/rwd']}
      write(SRC + '/../stop', ''); join(writers); out(list(seen))`);
    t.strictSame(outcomes, [true]);
  });

  t.test(`an open that may create never fails while the file is deleted and made again [${args}]`, async (t) => {
    const w = await mounted(t, { args });
    const outcomes = await w.py(`
      os.umask(0); os.chmod('.', 0o777)
      def use(flags):
          fd = os.open('f', flags, 0o666)
          os.write(fd, b'line\\n') if flags & os.O_WRONLY else os.read(fd, 9999)
          os.close(fd)
      def again(flags, uid):
          os.setuid(uid); seen = set()
          while time.time() < end: seen.add(code(use, flags))
          write('seen%d' % os.getpid(), ' '.join(seen - (set() if flags & os.O_CREAT else {'ENOENT'})))
      W = os.O_WRONLY | os.O_CREAT
      outcomes = []
      # With few users, the file is often deleted while nobody has it open.
      for kinds in [[W | os.O_APPEND, W | os.O_APPEND, W | os.O_TRUNC, os.O_CREAT, os.O_RDONLY], [W | os.O_APPEND] * 2]:
          end = time.time() + 1.5
          users = [fork(again, flags, ${args.includes('--allow-other') ? 65534 : 0}) for flags in kinds]
          while time.time() < end: code(os.unlink, 'f'); code(use, W | os.O_EXCL)
          join(users); outcomes += [read('seen%d' % pid) for pid in users]
      out(outcomes)`);
    t.strictSame(outcomes, Array(7).fill('ok'));
  });
}

t.test('an open or a lock sees growth behind the mount, while others open and lock the file', async (t) => {
  const w = await mounted(t, { driver: 'kernel without passthrough' });
  const short = await w.py(`
    def visit(name, lock):
        while not os.path.exists(SRC + '/stop-' + name):
            with open(name) as f: lock and fcntl.flock(f, lock)
    def misses(name, lock):
        if not lock: write(SRC + '/' + name, 'x', 'a')
        with open(name, 'rb', 0) as f:
            if lock: write(SRC + '/' + name, 'x', 'a'); fcntl.flock(f, lock)
            return len(f.read(4096)) != os.stat(SRC + '/' + name).st_size
    def count(name, own, others):
        write(SRC + '/' + name, 'x'); visitors = [fork(visit, name, others) for _ in range(2)]
        total = sum(misses(name, own) for _ in range(300))
        write(SRC + '/stop-' + name, ''); join(visitors); return total
    out([count('open', 0, 0), count('exclusive', fcntl.LOCK_EX, 0), count('shared', fcntl.LOCK_SH, fcntl.LOCK_SH)])`);
  t.strictSame(short, [0, 0, 0]);
});

t.test('a lock waits for a dropping of pages that another lock has begun', async (t) => {
  const w = await mounted(t, { driver: 'kernel without passthrough' });
  const stale = await w.py(`
    import mmap
    stale, size = 0, 32 << 20
    for round in range(5):
        write(SRC + '/f', 'a' * size); time.sleep(0.03)
        with open('f', 'rb', 0) as first, open('f', 'rb', 0) as second:
            mapped = mmap.mmap(second.fileno(), size, prot=mmap.PROT_READ); mapped[:]
            with open(SRC + '/f', 'r+b', 0) as behind: os.pwrite(behind.fileno(), b'b', size - 1)
            time.sleep(0.03)
            # Once one has the kernel drop the pages, they count as good for the other.
            def lock_and_look(file):
                fcntl.flock(file, fcntl.LOCK_SH); os._exit(mapped[-1:] != b'b')
            stale += sum(os.waitpid(pid, 0)[1] != 0 for pid in [fork(lock_and_look, first), fork(lock_and_look, second)])
            mapped.close()
    out(stale)`);
  t.equal(stale, 0);
});

t.test("what takes a name's place is not shown to a user who has been shut out", async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  const targets = await w.py(`
    os.makedirs('a/b'); os.symlink('old', 'a/b/link'); held = os.open('a/b/link', os.O_PATH | os.O_NOFOLLOW)
    os.symlink('new', SRC + '/a/b/next'); os.rename(SRC + '/a/b/next', SRC + '/a/b/link')
    def as_nobody():
        os.seteuid(65534)
        try: return code(lambda: os.readlink('', dir_fd=held))
        finally: os.seteuid(0)
    before = as_nobody(); os.chmod(SRC + '/a', 0o700); out([before, as_nobody()])`);
  t.strictSame(targets, ['ok', 'ESTALE']);
});

t.test('a file made just after its folder was replaced behind the mount lands in the new folder', async (t) => {
  const w = await mounted(t);
  const script = `
    for n in range(50):
        os.mkdir('d%d' % n)
        assert code(read, 'd%d/f' % n) == 'ENOENT'
        os.rename('%s/d%d' % (SRC, n), '%s/old%d' % (SRC, n))
        os.mkdir('%s/d%d' % (SRC, n))
        write('d%d/f' % n, 'x')
    out([[os.listdir('%s/%s%d' % (SRC, name, n)) for name in ['d', 'old']] for n in range(50)])`;
  t.strictSame(await w.py(script), Array(50).fill([['f'], []]));
});

t.test('--allow-other gives each caller its own rights', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh(
    `
    mkdir -m 700 private; echo secret > private/s; echo secret > $DIR/outside; chmod 600 $DIR/outside; mkdir -m 1777 tmp; echo root > tmp/roots
    echo team > team; chown :4321 team; chmod 660 team; echo acl > acl; chmod 600 acl; setfacl -m u:nobody:r acl
    echo x > tmp/suid; chmod 4777 tmp/suid; cp -p tmp/suid tmp/suid2; mkdir -m 777 inherit; setfacl -d -m o::rw inherit; cp /bin/true xonly; chmod 711 xonly`,
    { cwd: w.src },
  );
  await w.sh('cat private/s private/s@line/1 team');
  const results = await w.py(`
    os.setgroups([]); os.setresgid(65534, 65534, 65534); os.setresuid(65534, 65534, 65534); os.umask(0o077)
    write('tmp/mine', 'a'); write('inherit/f', ''); write('tmp/suid', 'y', 'a'); write('tmp/suid2', 'y')
    out([[code(read, p) for p in ['private/s', 'private/s@line/1', 'team', 'team@line/1', 'team@share/r', 'team@follow', 'tmp/roots@drain']],
         code(write, 'tmp/roots', ''), code(write, 'tmp/roots@line/1', ''), code(os.unlink, 'tmp/roots@line/1'), code(os.unlink, 'tmp/roots'), code(os.chmod, 'tmp/roots', 0o777),
         read('acl'), read('acl@line/1'), subprocess.call('./xonly'), os.stat('tmp/mine').st_uid, ['%o' % os.stat(p).st_mode for p in ['tmp/mine', 'inherit/f', 'tmp/suid', 'tmp/suid2']],
         code(read, os.environ['STATS'] + '/self/.unmount'), report('io')['files']])`);
  t.same(results, [
    Array(7).fill('EACCES'),
    'EACCES',
    'EACCES',
    'EACCES',
    'EPERM',
    'EPERM',
    'acl\n',
    'acl\n',
    0,
    65534,
    ['100600', '100666', '100777', '100777'],
    'EACCES',
    [],
  ]);
  t.equal(
    await w.sh(
      'setpriv --reuid=1000 --regid=1000 --groups=4321 sh -c "echo more > team"; cat team; stat -c %u:%g team',
    ),
    'more\n0:4321\n',
    'supplementary groups',
  );

  // The kernel still trusts the names that it has just checked, while they are changed on the source.
  const swapped = await w.try(`${NOBODY} sh -c '
    cd tmp; mkdir d; echo mine > d/s; echo mine > f; cat d/s f
    cd $SRC/tmp; mv d gone; ln -s ../private d; rm f; ln -s $DIR/outside f
    cd $MNT/tmp; cat d/s f d/s@line/1; echo x > d/new; echo x >> f; chmod 777 f d/s'`);
  t.equal(swapped.stdout, 'mine\nmine\n');
  t.equal(await w.sh('ls $SRC/private; stat -c "%a %s" $DIR/outside $SRC/private/s'), 's\n600 7\n644 7\n');
});

t.test('kernel passthrough falls back on a stacked source, and says so', async (t) => {
  const before = (w) =>
    w.sh(
      'mkdir lower upper work; echo x > lower/f; mount -t overlay overlay -o lowerdir=lower,upperdir=upper,workdir=work src',
    );
  const w = await mounted(t, { before });
  t.equal(
    await w.sh('cat f; echo y > f; cat f; grep passthrough: $STATS/self/status'),
    'x\ny\npassthrough: no, the source is on a stacked filesystem\n',
  );
});

t.test('a source that vanishes gives errors, and is served again when it returns', async (t) => {
  const w = await mounted(t);
  await w.sh('echo a > f; rm -r $SRC');
  t.same(await w.py(`out([code(read, 'f'), code(write, 'g', ''), report('status')['driver']])`), [
    'ENOENT',
    'ENOENT',
    'kernel',
  ]);
  t.equal(await w.sh('mkdir $SRC; echo b > $SRC/f; cat f'), 'b\n');
});

t.test('an exec that closes a staged file does not wait on the server', async (t) => {
  const w = await mounted(t);
  t.equal(
    await w.py(
      `write('f', 'a')\nwith open('f', 'w') as f: f.write('b'); subprocess.run(['true'], close_fds=False)\nout(read('f'))`,
    ),
    'b',
  );
});

t.test("each caller's umask counts, whether or not it is the server's", async (t) => {
  const w = await mounted(t);
  const masks = [process.umask(), 0o77, process.umask(), 0o2, 0, process.umask()];
  const make = (mask, n) => `umask ${mask.toString(8)}; touch f${n}; mkdir d${n}; stat -c %a f${n} d${n}`;
  t.same(
    (await w.sh(masks.map(make).join('\n'))).trim().split('\n'),
    masks.flatMap((mask) => [0o666, 0o777].map((mode) => (mode & ~mask).toString(8))),
  );
});

t.test('a folder that is in use shows each change of its own at once', async (t) => {
  const w = await mounted(t);
  const seen = await w.py(`
    def facts():
        os.path.exists('d/none')
        found = os.stat('d')
        return [found.st_nlink, found.st_mode & 0o777, found.st_mtime_ns == os.stat(SRC + '/d').st_mtime_ns]
    steps = [lambda: os.mkdir('d', 0o700), lambda: os.mkdir('d/in'), lambda: os.chmod('d', 0o750),
             lambda: (os.rename('d', 'e'), os.mkdir('d', 0o700)), lambda: (os.rmdir('d'), os.mkdir('d', 0o500))]
    out([(step(), facts())[1] for step in steps])`);
  t.same(seen, [
    [2, 0o700, true],
    [3, 0o700, true],
    [3, 0o750, true],
    [2, 0o700, true],
    [2, 0o500, true],
  ]);
});

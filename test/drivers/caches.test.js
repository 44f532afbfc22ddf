// The kernel keeps names, attributes and listings for an hour. Whatever changes them must still show.
import t from 'tap';
import { CACHES } from '../support/caches.js';
import { AS_NOBODY, becomeNobody, mounted, python, workspace } from '../support/mount.js';
import { kept } from '../support/restart.js';
import { Share } from '../support/share.js';

t.setTimeout(300_000);
// They spend most of their time waiting for files to come to rest.
t.jobs = 4;

const BEHIND = `
    changes = {
        'new': lambda d: write(d + '/absent', 'x'),
        'deleted': lambda d: os.unlink(d + '/f'),
        'grown': lambda d: write(d + '/f', 'more', 'a'),
        'cut': lambda d: os.truncate(d + '/f', 1),
        'replaced': lambda d: (write(d + '/t', 'other text'), os.rename(d + '/t', d + '/f')),
        'moved': lambda d: os.rename(d + '/f', d + '/absent'),
        'mode': lambda d: os.chmod(d + '/f', 0o600),
        'times': lambda d: os.utime(d + '/f', (1, 1)),
        'linked outside': lambda d: os.link(d + '/f', SRC + '/outside'),
        'written by a link': lambda d: (os.link(d + '/f', SRC + '/link'), write(SRC + '/link', 'x', 'a'), os.unlink(SRC + '/link')),
        'mapped': lambda d: maps.append(mapped(d + '/f')) or maps[-1].write(b'new'),
        'mapped before': lambda d: maps[0].write(b'new'),
        'symlink': lambda d: (os.unlink(d + '/s'), os.symlink('elsewhere', d + '/s')),
        'folder moved': lambda d: os.rename(d + '/sub', d + '/absent'),
        'folder replaced': lambda d: (shutil.rmtree(d + '/sub'), os.mkdir(d + '/sub'), write(d + '/sub/h', '')),
        'folder mode': lambda d: os.chmod(d + '/sub', 0o700),
        'folder time': lambda d: subprocess.run(['touch', '-m', '-d', '2001-01-01', d + '/sub']),
        'time put back': lambda d: (write(d + '/sub/h', ''), os.utime(d + '/sub', (5, 5))),
    }
    for name in changes:
        d = '%s/t/%s' % (SRC, name)
        os.makedirs(d + '/sub'); write(d + '/f', 'old text'); write(d + '/sub/g', ''); os.symlink('f', d + '/s')
        os.utime(d + '/sub', (5, 5))
    maps = [mapped(SRC + '/t/mapped before/f')]
    names = [name + '/' + each for name in changes for each in ['f', 'absent', 'sub/g', 'sub/h']]
    warm('t', names)
    held = [os.open('t/%s/f' % name, os.O_RDONLY) for name in ['mapped', 'mapped before']]
    before = [os.pread(fd, 9, 0) for fd in held]
    time.sleep(0.5); picture('t', names)
    for name, change in changes.items(): change('%s/t/%s' % (SRC, name))
    left = stale('t', names)
    until(lambda: [os.pread(fd, 9, 0) for fd in held] == [b'new text'] * 2)
    out(left)`;

const WAYS = {
  'a protected folder': { protect: true },
  'a mount without kernel passthrough': { driver: 'kernel without passthrough' },
  'an unprivileged mount': { before: becomeNobody },
};

for (const [where, options] of Object.entries(WAYS))
  t.test(`in ${where}, a tree at rest needs no requests, and every change behind it shows`, async (t) => {
    const w = await mounted(t, options);
    const cached = await w.py(`${CACHES}
    for n in range(200): os.makedirs('%s/r/%d' % (SRC, n % 10), exist_ok=True); write('%s/r/%d/%d' % (SRC, n % 10, n), 'x')
    assert requests(lambda: warm('r')) > 10
    out(is_cached('r'))`);
    t.equal(cached, true);
    t.same(await w.py(CACHES + BEHIND), {});
  });

t.test('a name that is renamed through the mount does not stay cached with no watch', async (t) => {
  const w = await mounted(t);
  const left = await w.py(`${CACHES}
    import ctypes
    for name in 'a', 'b', 'x', 'y': os.makedirs('%s/t/%s.d' % (SRC, name)); write('%s/t/%s' % (SRC, name), name)
    warm('t')
    os.rename('t/a', 't/a2'); os.rename('t/a2', 't/a3'); os.rename('t/a.d', 't/a2.d')
    os.chmod('t/b', 0o600); time.sleep(0.005); os.rename('t/b', 't/b2')
    assert ctypes.CDLL(None).renameat2(-100, b't/x', -100, b't/y.d', 2) == 0
    time.sleep(0.7)
    names = ['a3', 'a2.d', 'b2', 'x', 'y.d']
    for name in names: os.rename('%s/t/%s' % (SRC, name), '%s/t/%s.moved' % (SRC, name))
    # This finds where they are now, so that the inodes that the old names lead to are good again.
    picture('t')
    out(stale('t', names))`);
  t.same(left, {});
});

t.test('a listing that goes on after others have changed and listed the folder leaves nothing out', async (t) => {
  const w = await kept(t);
  const found = await w.across(`${CACHES}
    os.mkdir(SRC + '/t')
    for n in range(4000): os.mknod('%s/t/%04d' % (SRC, n))
    time.sleep(1.1); os.listdir('t')
    seen = []
    for entry in os.scandir('t'):
        seen.append(entry.name)
        if len(seen) % 7 == 0: os.unlink(entry.path)
        if len(seen) % 500 == 0: os.listdir('t')
        if len(seen) == 2200: crash()
    out([sorted(seen) == ['%04d' % n for n in range(4000)], stale('t')])`);
  t.same(found, [true, {}]);
});

t.test('a folder that is held open lists a new name, although its time was put back', async (t) => {
  const w = await mounted(t);
  const listed = await w.py(`${CACHES}
    os.mkdir(SRC + '/t'); os.utime(SRC + '/t', (5, 5))
    warm('t'); fd = os.open('t', os.O_RDONLY); os.listdir(fd)
    write(SRC + '/t/b', ''); os.utime(SRC + '/t', (5, 5))
    until(lambda: os.listdir(fd))
    out(os.listdir(fd))`);
  t.same(listed, ['b']);
});

t.test("another user's rights follow a mode or an ACL that is changed behind the mount", async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh('cd $SRC; mkdir -p t/mode t/acl t/file; for d in t/*; do echo x > $d/f; done');
  const calls = `[code(os.listdir, 't/mode'), code(os.stat, 't/mode/f'), code(os.listdir, 't/acl'), code(os.stat, 't/acl/f'), code(read, 't/file/f')]`;
  const asNobody = async (script) => JSON.parse((await w.start([...AS_NOBODY, ...python(script)]).done).stdout);
  await w.py(`${CACHES}\n    warm('t'); out(0)`);
  t.same(await asNobody(`out(${calls})`), Array(5).fill('ok'));
  await w.sh('cd $SRC/t; chmod 700 mode; setfacl -m u:65534:- acl file/f');
  t.same(await asNobody(`until(lambda: 'ok' not in ${calls}); out(${calls})`), Array(5).fill('EACCES'));
});

t.test(
  'a small file at rest is read from the kernel, and a map of it still shows what is written behind',
  async (t) => {
    const w = await kept(t, { protect: true });
    const [reads, seen] = await w.across(`${CACHES}
    os.mkdir(SRC + '/t'); names = ['written', 'mapped', 'through', 'restart', 'closed']
    for name in names: write(SRC + '/t/' + name, 'old')
    time.sleep(4); warm('t')
    # The first read moves the access time.
    read(SRC + '/t/closed')
    until(lambda: os.stat('t/closed').st_atime_ns == os.stat(SRC + '/t/closed').st_atime_ns)
    def served():
        return sum(row['count'] for row in report('ops') if row['op'] == 'read')
    def reads(count):
        before = served()
        for _ in range(count): read('t/closed')
        return served() - before
    counts = [reads(1), reads(50), reads(0)]
    maps = {name: mmap.mmap(os.open('t/' + name, os.O_RDONLY), 0, prot=mmap.PROT_READ) for name in names[:4]}
    assert all(each[:] == b'old' for each in maps.values())
    write(SRC + '/t/written', 'new', 'r+'); write(SRC + '/t/closed', 'new', 'r+'); write('t/through', 'new', 'r+')
    seen = [read('t/closed'), maps['through'][:].decode()]
    writer = mapped(SRC + '/t/mapped')
    # Without kernel passthrough, a map follows its file only at a stat that finds a new mtime.
    can_lend = not report('status')['passthrough'].startswith('no')
    shows = lambda name, text: until(lambda: (can_lend or os.stat('t/' + name)) and maps[name][:] == text)
    for text in [b'one', b'new'][:1 + can_lend]:
        writer[:] = text; shows('mapped', text)
    shows('written', b'new')
    crash(); time.sleep(1); write(SRC + '/t/restart', 'new', 'r+'); shows('restart', b'new')
    out([[count - counts[2] for count in counts[:2]] if IS_LONG else [1, 0], seen])`);
    t.same(reads, [1, 0]);
    t.same(seen, ['new', 'new']);
  },
);

t.test('a restart leaves nothing stale, of what changed during it or changes later', async (t) => {
  const w = await kept(t, { protect: true });
  const left = await w.across(`${CACHES}
    def change(n):
        d = '%s/t/%d/' % (SRC, n)
        write(d + 'absent', ''); write(d + 'grown', 'x', 'a'); os.rename(d + 'moved', d + 'there'); os.rename(d + 'sub', d + 'sub2')
    for n in range(3):
        os.makedirs('%s/t/%d/sub' % (SRC, n))
        for name in 'grown', 'moved', 'sub/f': write('%s/t/%d/%s' % (SRC, n, name), 'x')
    names = ['%d/%s' % (n, name) for n in range(3) for name in ['absent', 'moved', 'sub', 'sub/f']]
    warm('t', names)
    pid = server(); os.kill(pid, signal.SIGSTOP); change(0); os.kill(pid, signal.SIGKILL)
    until(lambda: server() != pid); time.sleep(0.5); change(1)
    left = [stale('t', names)]
    # A reload puts idle files to sleep.
    warm('t', names); time.sleep(1.1); reload(); change(2)
    out(left + [stale('t', names)])`);
  t.same(left, [{}, {}]);
});

t.test(
  'a server with no keeper that is killed while a name waits to be expired leaves no caller hanging',
  async (t) => {
    const w = await mounted(t);
    const outcome = await w.py(`${CACHES}
    os.mkdir(SRC + '/t')
    for n in range(300): write('%s/t/%d' % (SRC, n), '')
    warm('t'); pid = report('status')['pid']
    # Each of these lookups holds the folder's lock until it is answered.
    def look_up():
        os.closerange(1, 3)
        sys.stdout = open(os.devnull, 'w')
        while code(os.stat, 't/absent%d' % os.getpid()) == 'ENOENT': pass
    lookers = [fork(look_up) for _ in range(3)]
    def waits_for_lock():
        pids = [str(pid)] + read('/proc/%d/task/%d/children' % (pid, pid)).split()
        tasks = ['/proc/%s/task/%s/stat' % (each, task) for each in pids for task in os.listdir('/proc/%s/task' % each)]
        return any(') D ' in read(task) for task in tasks)
    tracer = subprocess.Popen(['strace', '-o', '/dev/null', '-e', 'trace=statx', '-e', 'inject=statx:delay_exit=200ms',
                               '-p', str(pid)], stderr=subprocess.PIPE)
    tracer.stderr.readline(); os.chmod(SRC + '/t', 0o700)
    if IS_LONG: until(lambda: all(time.sleep(0.01) or waits_for_lock() for _ in range(10)))
    os.kill(pid, signal.SIGKILL); tracer.kill()
    until(lambda: not [each for each in lookers if os.waitid(os.P_PID, each, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None])
    out(code(os.listdir, '.'))`);
    t.match(outcome, /ENOTCONN|ECONNABORTED/);
  },
);

t.test('after events were lost, all is looked at afresh, and status says so', async (t) => {
  const w = await mounted(t, { protect: true, args: ['--no-restart'] });
  const [left, state] = await w.py(`${CACHES}
    os.makedirs(SRC + '/t/busy'); write(SRC + '/t/f', 'x'); write(SRC + '/t/busy/a', '')
    warm('t', ['absent']); pid = report('status')['pid']
    os.kill(pid, signal.SIGSTOP)
    for n in range(int(read('/proc/sys/fs/inotify/max_queued_events')) // 4 + 9):
        os.rename(SRC + '/t/busy/a', SRC + '/t/busy/b'); os.rename(SRC + '/t/busy/b', SRC + '/t/busy/a')
    write(SRC + '/t/f', 'more', 'a'); write(SRC + '/t/absent', '')
    os.kill(pid, signal.SIGCONT)
    out([stale('t', ['absent']), report('status')['caches']])`);
  t.same(left, {});
  t.match(state, /short where the queue of events has overflowed|need Linux 6.2/);
});

t.test('a share has the short times while the rest has the long, and a new filesystem shows', async (t) => {
  const w = await mounted(t, { before: (w) => new Share(w, `${w.src}/t/share`).mount() });
  const [left, state] = await w.py(`${CACHES}
    far = os.environ['FAR']
    os.makedirs(SRC + '/t/local/point'); write(SRC + '/t/local/point/covered', ''); write(far + '/f', 'x')
    warm('t')
    assert is_cached('t/local')
    state = report('status')['caches']
    write(far + '/f', 'more', 'a'); write(far + '/new', '')
    left = [stale('t')]
    subprocess.run(['mount', '-t', 'tmpfs', 'none', SRC + '/t/local/point'], check=True)
    left.append(stale('t', ['local/point/covered']))
    write(SRC + '/t/local/point/g', ''); warm('t')
    until(lambda: subprocess.run(['umount', SRC + '/t/local/point']).returncode == 0)
    out([left + [stale('t', ['local/point/g'])], state])`);
  t.same(left, [{}, {}, {}]);
  t.match(state, /^long for \d+ watched; short where a filesystem can change without an event$|need Linux 6.2/);
});

t.test('a folder that is encrypted can be locked and unlocked behind the mount', async (t) => {
  const w = await mounted(t, {
    before: (w) => w.sh('truncate -s 20M disk; mkfs.ext4 -q -O encrypt disk; mount -o loop disk src'),
  });
  const found = await w.py(`${CACHES}
    ADD_KEY, REMOVE_KEY, SET_POLICY = 0xc0506617, 0xc0406618, 0x800c6613
    os.makedirs(SRC + '/t/secret'); top = os.open(SRC, os.O_RDONLY)
    def unlock():
        return fcntl.ioctl(top, ADD_KEY, struct.pack('I36xI36x', 2, 64) + b'k' * 32 + b'y' * 32)[8:24]
    key, folder = unlock(), os.open(SRC + '/t/secret', os.O_RDONLY)
    fcntl.ioctl(folder, SET_POLICY, bytes([2, 1, 4, 0, 0, 0, 0, 0]) + key); os.close(folder)
    write(SRC + '/t/secret/f', 'x'); warm('t'); time.sleep(0.1)
    busy = fcntl.ioctl(top, REMOVE_KEY, struct.pack('I4x16s40x', 2, key))[40]
    locked = [stale('t', ['secret/f']), look('t/secret/f')]
    warm('t'); unlock()
    out([busy, locked, stale('t', ['secret/f']), read('t/secret/f')])`);
  t.same(found, [0, [{}, 'ENOENT'], {}, 'x']);
});

t.test('with no watches left, it gives some back, the rest has the short times, and status says so', async (t) => {
  const w = workspace(t);
  const script = python(`${CACHES}
    os.mkdir(SRC + '/t')
    for n in range(20): write('%s/t/%d' % (SRC, n), 'x')
    warm('t'); state = report('status')['caches']
    for n in range(20): write('%s/t/%d' % (SRC, n), 'more', 'a')
    out([stale('t'), state])`);
  // The limit of a user namespace binds nobody else.
  const inside = `echo 5 > /proc/sys/user/max_inotify_watches; livefs mount mnt --source src --daemon >&2
    cd mnt; STATS=$MNT/.livefs "$@"; cd ..; livefs unmount mnt`;
  const { stdout, stderr } = await w.start(['unshare', '-Urm', 'sh', '-c', inside, 'sh', ...script]).done;
  t.match(stdout, /^\[\{\}, "(long for 3 watched; short where no inotify watches are left|.*Linux 6.2)"\]/, stderr);
});

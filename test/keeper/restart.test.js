// What programs have open, across a crash and across a reload.
import t from 'tap';
import { becomeNobody } from '../support/mount.js';
import { kept, KILLED_AFTER } from '../support/restart.js';

t.setTimeout(420_000);
t.jobs = 2;

const OPEN_FILES = `
    os.makedirs('home/deep'); write('old', 'old'); write('db', '.' * 5000); write('log', 'one\\n')
    for n in range(900): write('home/%s' % ('%d' % n).rjust(60, 'x'), '')
    old, log, db, gone = open('old', 'rb', 0), open('log', 'ab', 0), open('db', 'r+b', 0), open('gone', 'w+b', 0)
    write('old', 'new'); os.unlink('gone'); gone.write(b'before ')
    mapped = mmap.mmap(db.fileno(), 5000); mapped[0:3] = b'abc'
    staged = open('old', 'wb', 0); staged.write(b'half, ')
    fcntl.flock(log, fcntl.LOCK_EX); fcntl.lockf(db, fcntl.LOCK_EX, 10, 20)
    guard = open('log@share/rw')
    follower = os.open('log@follow', os.O_RDONLY); log.write(b'two\\nthree\\n'); first = os.read(follower, 2)
    listing = os.scandir('home'); seen = [next(listing).name for _ in range(100)]
    for name in seen: code(os.unlink, 'home/' + name)
    waiter = subprocess.Popen(['flock', 'log', 'true']); until(lambda: any(row['state'] == 'waiting' for row in report('locks')))
    top = os.getcwd(); os.chdir('home/deep')

    crash(); log.write(b'four\\n'); reload(); crash()

    cwd = os.getcwd().endswith('/home/deep'); os.chdir(top)
    gone.write(b'after'); mapped[4997:5000] = b'xyz'; mapped.flush(); staged.write(b'and half'); during = read('old'); staged.close()
    seen += [entry.name for entry in listing]
    def others(folder):
        script = "import fcntl, sys\\nfor name, lock in ('log', fcntl.flock), ('db', fcntl.lockf):\\n try: lock(open(sys.argv[1] + name, 'a'), 6); print('free')\\n except OSError: print('held')"
        return subprocess.check_output([sys.executable, '-c', script, folder], text=True).split()
    locks = others('') + others(SRC + '/')
    followed = first
    while not followed.endswith(b'four\\n'): followed += os.read(follower, 99)
    waiting = waiter.poll() is None; fcntl.flock(log, fcntl.LOCK_UN)
    out([cwd, old.read().decode(), during, read('old'), os.pread(gone.fileno(), 99, 0).decode(), read('log'),
         read(SRC + '/db').replace('.', ''), len(seen), len(set(seen)), locks, code(os.unlink, 'log'), followed.decode(),
         waiting, waiter.wait(10), metric('livefs_restarts_total{cause="crash"}'), report('status')['restarts']])`;

/** As in a container, where one process may not take another's descriptors. */
const WITHOUT_GETFD = ['strace', '-o', '/dev/null', '-e', 'trace=pidfd_getfd', '-e', 'inject=pidfd_getfd:error=EPERM'];

for (const [name, options] of Object.entries({
  'as root': {},
  'as an ordinary user': { before: becomeNobody },
  'without pidfd_getfd': { wrap: WITHOUT_GETFD },
})) {
  t.test(`descriptors, maps, folders, locks, share modes and followers carry on, ${name}`, async (t) => {
    const w = await kept(t, options);
    t.same(await w.across(OPEN_FILES), [
      ...[true, 'old', 'new', 'half, and half', 'before after', 'one\ntwo\nthree\nfour\n', 'abcxyz', 901, 901],
      ...[['held', 'held', 'held', 'held'], 'EBUSY', 'two\nthree\nfour\n', true, 0, 2, 3],
    ]);
    t.same(
      w.log().filter((line) => line !== 'mounted'),
      ['the server was killed by SIGKILL', 'restarted', 'reloaded', 'the server was killed by SIGKILL', 'restarted'],
    );
  });
}

t.test('views carry on in the version that they opened, and change the file once', async (t) => {
  const w = await kept(t);
  const found = await w.across(`
    write('f', 'a\\nb\\nc\\n'); write('queue', 'job 1\\njob 2\\n'); write('g', 'x\\ny\\n'); write('h', 'old')
    lines, drain, edit, rewrite = open('f@line/2..3', 'rb', 0), open('queue@drain', 'rb', 0), open('g@line/1', 'wb', 0), open('h@rewrite', 'r+b', 0)
    got = [lines.read(2), drain.read(6)]; edit.write(b'ed'); rewrite.write(b'never'); write('f', 'other\\n'); write('queue', 'job 3\\n', 'a')
    crash()
    got += [lines.read(), drain.read()]; edit.write(b'ited\\n')
    crash()
    for file in drain, edit, rewrite: file.close()
    out([b''.join(got).decode(), read('queue'), read('g'), read('h')])`);
  t.same(found, ['b\njob 1\nc\njob 2\n', 'job 3\n', 'edited\ny\n', 'old']);
});

t.test('appends since a read are kept by a rewrite after a restart', async (t) => {
  const w = await kept(t, { protect: true });
  const found = await w.across(`
    def others(text):
        for name in 'abc': join([fork(write, name, text, 'a')])
    others('1\\n'); texts = [read(name) for name in 'abc']; write('new', texts[1])
    others('2\\n'); crash(); others('3\\n'); reload()
    write('a', texts[0]); os.rename('new', 'b'); os.truncate('c', 0)
    out([read(name) for name in 'abc'])`);
  t.same(found, ['1\n2\n3\n', '1\n2\n3\n', '2\n3\n']);
});

t.test('publications, and the stats files that are open, carry on without --state', async (t) => {
  const w = await kept(t, { source: false, args: ['--metrics', '0', '--stream-size', '8'] });
  const found = await w.across(`
    import urllib.request
    os.mkdir('values/room'); write('values/room/t', '21\\n'); write('counters/c_total', '2\\n', 'a')
    for line in '12345': write('streams/s', line + '\\n', 'a')
    draft, adder, stream, status = open('values/new', 'wb', 0), open('counters/c_total', 'ab', 0), open('streams/s', 'rb', 0), open('self/status.json', 'rb', 0)
    draft.write(b'4'); adder.write(b'1'); got = stream.read(4); text = status.read(5); first = server()
    watch = select.poll(); watch.register(stream, select.POLLIN); got += stream.read(); idle = watch.poll(0)
    os.chdir('values/room')
    crash(); reload()
    draft.write(b'2\\n'); adder.write(b'0\\n'); draft.close(); adder.close(); write('../../streams/s', '6\\n', 'a')
    scraped = urllib.request.urlopen(${JSON.stringify(w.url)}).read().decode()
    out([read('t'), os.getcwd().endswith('room'), read('../new'), 'c_total 12\\n' in scraped, idle, len(watch.poll(5000)),
         (got + stream.read()).decode(), json.loads(text + status.read())['pid'] == first])`);
  t.same(found, ['21\n', true, '42\n', true, [], 1, '2\n3\n4\n5\n6\n', true]);
});

t.test('what an open stats file reads or writes between two restarts counts at the second', async (t) => {
  const w = await kept(t, { source: false });
  const found = await w.across(`
    write('streams/s', '', 'a'); got = b''
    draft, adder, stream = open('values/new', 'wb', 0), open('counters/c_total', 'ab', 0), open('streams/s', 'rb', 0)
    for digit, restart in zip('1234', [crash, reload, crash, reload]):
        draft.write(digit.encode()); adder.write(digit.encode()); write('streams/s', digit + '\\n', 'a'); got += stream.read()
        restart()
    draft.close(); adder.close()
    out([read('values/new'), read('counters/c_total'), (got + stream.read()).decode()])`);
  t.same(found, ['1234', '1234\n', '1\n2\n3\n4\n']);
});

t.test('an open publication that was renamed or deleted stays so', async (t) => {
  const w = await kept(t, { source: false });
  const found = await w.across(`
    write('values/gone', '1\\n'); write('counters/a_total', '1\\n', 'a'); write('streams/s', 'one\\n', 'a')
    draft, doomed = open('values/v.tmp', 'wb', 0), open('values/gone', 'wb', 0)
    adder, stream = open('counters/a_total', 'ab', 0), open('streams/s', 'rb', 0)
    draft.write(b'4'); os.rename('values/v.tmp', 'values/v'); os.rename('counters/a_total', 'counters/b_total')
    os.unlink('values/gone'); os.unlink('streams/s'); write('streams/s', 'another\\n', 'a')
    crash(); reload()
    for file in draft, doomed, adder: file.write(b'2\\n'); file.close()
    out([os.listdir('values'), read('values/v'), os.listdir('counters'), read('counters/b_total'), stream.read().decode()])`);
  t.same(found, [['v'], '42\n', ['b_total'], '3\n', 'one\n']);
});

t.test('an open publication keeps its inode number, so tail -F shows nothing twice', async (t) => {
  const w = await kept(t, { source: false });
  const found = await w.across(`
    names = ['values/v', 'counters/c_total', 'gauges/g', 'histograms/h', 'streams/s', 'values/replaced']
    for name in names + ['values/closed']: write(name, '1\\n', 'a')
    files = [open(name, 'rb', 0) for name in names]; before = [os.stat(name).st_ino for name in names]
    tail = subprocess.Popen('exec tail -F -s 0.02 --max-unchanged-stats=1 streams/s 2>&1', shell=True, stdout=subprocess.PIPE)
    shown = tail.stdout.readline()
    write('values/r.tmp', '2\\n'); os.rename('values/r.tmp', 'values/replaced')
    for restart in crash, reload: restart(); time.sleep(0.5)
    write('streams/s', '2\\n', 'a'); shown += tail.stdout.readline(); tail.kill(); tail.wait()
    for n in range(200): write('values/new%d' % n, '1\\n')
    numbers = [os.lstat(os.path.join(folder, name)).st_ino for folder, _, below in os.walk('.') for name in below]
    out([shown.decode(), [os.fstat(file.fileno()).st_ino for file in files] == before,
         [name for name, number in zip(names, before) if os.stat(name).st_ino != number],
         [numbers.count(number) for number in before]])`);
  t.same(found, ['1\n2\n', true, ['values/replaced'], [1, 1, 1, 1, 1, 0]]);
});

t.test('a server that is killed while the kernel writes mapped pages back for a lock is replaced', async (t) => {
  const w = await kept(t, { driver: 'kernel without passthrough' });
  const found = await w.across(`${KILLED_AFTER}
    write('db', '.' * 8); db = open('db', 'r+b', 0); mapped = mmap.mmap(db.fileno(), 8)
    def lock():
        mapped[0:1] = b'x'; os.utime(SRC + '/db'); fcntl.lockf(db, fcntl.LOCK_EX)
    killed_after('pwrite64', SRC + '/db', lock)
    out(read(SRC + '/db'))`);
  t.equal(found, 'x.......');
});

t.test('a call that was carried out and not answered is neither repeated nor failed', async (t) => {
  const w = await kept(t);
  const found = await w.across(`${KILLED_AFTER}
    write('log', ''); log = os.open('log', os.O_WRONLY | os.O_APPEND)
    killed_after('write', SRC + '/log', lambda: os.write(log, b'once\\n'))
    killed_after('mkdirat', SRC, lambda: os.mkdir('d'))
    killed_after('renameat2', SRC, lambda: os.rename('d', 'e'))
    write('e/f', 'f'); write('e/lines', '1\\n2\\n3\\n'); reload()
    killed_after('linkat', SRC + '/e', lambda: os.link('e/f', 'e/g'))
    killed_after('unlinkat', SRC + '/e', lambda: os.unlink('e/f'))
    killed_after('renameat2', SRC + '/e', lambda: os.unlink('e/lines@line/1'))
    os.mkdir('new'); reload()
    killed_after('openat', SRC + '/new', lambda: os.write(os.open('new/x', os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444), b'x'))
    out([read('log'), sorted(os.listdir('.')), sorted(os.listdir('e')), read('e/lines'), read('new/x')])`);
  t.same(found, ['once\n', ['e', 'log', 'new'], ['g', 'lines'], '2\n3\n', 'x']);
});

t.test('an edit or a drain that took effect just before a kill is not made again', async (t) => {
  const w = await kept(t);
  const found = await w.across(`${KILLED_AFTER}
    def insert(synced):
        with open('f@line/1', 'ab', 0) as edit: edit.write(b'new\\n'); synced and os.fsync(edit)
    found = []
    for action in [lambda: insert(False), lambda: insert(True), lambda: (read('f@drain'), write('f', '1\\n2\\n', 'a'))]:
        write('f', '1\\n2\\n'); read('f'); reload()
        killed_after('renameat2', SRC, action); found.append(read('f'))
    out(found)`);
  t.same(found, ['1\nnew\n2\n', '1\nnew\n2\n', '1\n2\n']);
});

t.test("an editor's save that a restart cuts in two keeps the file's history", async (t) => {
  const w = await kept(t, { protect: true });
  const found = await w.across(`
    found = []
    for name, backup, restart in [('f', 'f~', crash), ('g', '.g.old', reload)]:
        write(name, '1'); write(name, '2'); os.rename(name, backup); restart(); write(name, '3'); os.unlink(backup)
        found.append([read('%s@history/%d' % (name, number)) for number in (1, 2)])
    out(found)`);
  t.same(found, Array(2).fill(['2', '1']));
});

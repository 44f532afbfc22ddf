"""What programs have under way when one release's server hands their mount to another's.

Each piece of work is a generator. It begins under the old server, yields, and checks under the new one that it goes on.
"""
import contextlib
import urllib.request

STATS, DIR = os.environ['STATS'], os.environ['DIR']
# The programs that were started would keep a failed test waiting.
sys.excepthook = lambda *error: (traceback.print_exception(*error), os.killpg(0, signal.SIGKILL))


def same(found, wanted):
    assert found == wanted, (found, wanted)


def start_other_job():
    """Gives a function that has a process in another session append a line."""
    script = 'for line in __import__("sys").stdin:\n path, text = line.split(" ")\n' \
             ' with open(path, "a") as file: file.write(text)\n print(flush=True)'
    job = subprocess.Popen(['setsid', '-f', sys.executable, '-ISc', script], stdin=subprocess.PIPE,
                           stdout=subprocess.PIPE, text=True, bufsize=1)

    def append(path, text):
        job.stdin.write('%s %s\n' % (path, text))
        same(job.stdout.readline(), '\n')
    return append


other_appends = start_other_job()


def rest(fd, ending):
    data = b''
    while not data.endswith(ending):
        assert select.select([fd], [], [], 15)[0], data
        data += os.read(fd, 99)
    return data


def open_checkpoint():
    """The descriptor outlasts the server, and so shows what that left."""
    fds = '/proc/%d/fd/' % report('status')['pid']
    for fd in os.listdir(fds):
        with contextlib.suppress(FileNotFoundError):
            if 'livefs checkpoint' in os.readlink(fds + fd):
                return os.open(fds + fd, os.O_RDONLY)


def kinds_in(checkpoint):
    """Of the records that its roots lead to. docs/restarts.md has the format."""
    size, state = struct.unpack('<II', os.pread(checkpoint, 8, 12))
    log = os.pread(checkpoint, state >> 1, (64 << 10) + (state & 1) * size)
    places, roots, at = {}, {}, 0
    while at < len(log):
        length, mark = struct.unpack_from('<II', log, at)
        if length > 8:
            places[mark >> 1] = (at + 8, at + length)
        roots[mark >> 1] = mark & 1
        at += length
    reached, kinds = [id for id in roots if roots[id]], set()
    for id in reached:
        at, end = places[id]
        kinds.add(log[at + 10:at + 10 + log[at + 6]].decode())
        while at < end:
            tag, number = log[at], int.from_bytes(log[at + 1:at + 5], 'little')
            at += 1 if tag < 3 else 9 if tag in (4, 5, 6) else 5 + number if tag in (7, 8, 9) else 5
            if tag == 12 and number not in reached:
                reached.append(number)
    return sorted(kinds)


def descriptors():
    write('staged.old', 'old')
    write('plain', '0123456789')
    old, plain, gone = open('staged.old', 'rb', 0), open('plain', 'r+b', 0), open('gone', 'w+b', 0)
    write('staged.old', 'newer')
    os.unlink('gone')
    gone.write(b'before ')
    os.link('plain', 'alias')
    before = os.stat('plain')
    yield
    gone.write(b'after')
    os.pwrite(plain.fileno(), b'x', 3)
    same([old.read(), read('staged.old'), os.pread(gone.fileno(), 99, 0)], [b'old', 'newer', b'before after'])
    same([read('alias'), os.fstat(plain.fileno())[:4], os.stat('alias')[:4]], ['012x456789', before[:4], before[:4]])


def maps():
    write('db', '.' * 5000)
    with open('db', 'r+b', 0) as db:
        mapped = mmap.mmap(db.fileno(), 5000)
    mapped[0:3] = b'abc'
    # The kernel has the last page, and writes it back whole.
    mapped[4996:4997] = b'w'
    other_appends('db', 'appended')
    yield
    mapped[4997:] = b'xyz'
    mapped.flush()
    same(read(SRC + '/db').replace('.', ''), 'abcwxyzappended\n')


def folders():
    os.makedirs('home/deep')
    names = {str(n).rjust(60, 'x') for n in range(600)}
    for name in names:
        write(SRC + '/home/' + name, '')
    listing, deep = os.scandir('home'), os.open('home/deep', os.O_RDONLY)
    seen = [next(listing).name for _ in range(20)]
    for name in names & set(seen):
        os.unlink('home/' + name)
    os.symlink('deep', 'link')
    idle = os.open('home/' + min(names - set(seen)), os.O_PATH)
    inode = os.fstat(idle).st_ino
    # Files that have been idle for a second go dormant before a reload.
    time.sleep(1.1)
    yield
    same(sorted(seen + [entry.name for entry in listing]), sorted(names | {'deep'}))
    os.rename('home', 'moved')
    os.mkdir('made', dir_fd=deep)
    same([os.listdir('moved/deep'), os.readlink('link'), os.fstat(idle).st_ino], [['made'], 'deep', inode])


def another_user():
    """Root's uid and gid are the same number, and would hide a mix-up."""
    os.mkdir('private', 0o700)
    os.chown('private', 1234, 4321)
    script = """
import fcntl, os
held = open('private/f', 'w'); fcntl.flock(held, fcntl.LOCK_EX); listing = os.scandir('private')
print(flush=True); input()
print([entry.name for entry in listing], 'private/f' in open('.livefs/self/locks').read(), flush=True); input()"""
    job = subprocess.Popen([sys.executable, '-ISc', script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0,
                           user=1234, group=4321, extra_groups=[])
    job.stdout.readline()
    yield
    job.stdin.write(b'\n')
    same(job.stdout.readline(), b"['f'] True\n")
    same([[row['uid'], row['pid']] for row in report('handles') if row['path'] == 'private/f'], [[1234, job.pid]])
    job.kill()


def locks():
    write('locked', '.' * 50)
    file = open('locked', 'r+b', 0)
    fcntl.flock(file, fcntl.LOCK_EX)
    fcntl.lockf(file, fcntl.LOCK_EX, 10, 20)
    fcntl.lockf(file, fcntl.LOCK_SH, 5, 40)
    waiters = []
    for name in 'ab':
        waiters.append(subprocess.Popen(['flock', 'locked', 'sh', '-c', 'echo %s >> "$DIR/order"' % name]))
        until(lambda: sum(row['state'] == 'waiting' for row in report('locks')) == len(waiters))
    yield

    def probe(path):
        with open(path, 'r+b') as other:
            tries = [(fcntl.LOCK_EX, 19), (fcntl.LOCK_SH, 20), (fcntl.LOCK_SH, 29), (fcntl.LOCK_EX, 30),
                     (fcntl.LOCK_SH, 40), (fcntl.LOCK_EX, 44)]
            same([code(fcntl.lockf, other, how | fcntl.LOCK_NB, 1, at) for how, at in tries],
                 ['ok', 'EAGAIN', 'EAGAIN', 'ok', 'ok', 'EAGAIN'])
            same(code(fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB), 'EAGAIN')
    for path in ['locked', SRC + '/locked']:
        join([fork(probe, path)])
    held = [row for row in report('locks') if row['path'] == 'locked' and row['state'] != 'waiting']
    same({row['pid'] for row in held}, {os.getpid()})
    same([waiter.poll() for waiter in waiters], [None, None])
    fcntl.flock(file, fcntl.LOCK_UN)
    same([[waiter.wait(15) for waiter in waiters], read(DIR + '/order')], [[0, 0], 'a\nb\n'])


def share_modes():
    write('shared', 'text')
    holder, sole = open('shared@share/rd'), open('sole', 'wb', 0)
    yield
    same([read('shared'), code(write, 'shared', 'x', 'a'), code(read, 'sole')], ['text', 'EBUSY', 'EBUSY'])
    [row] = [row for row in report('locks') if row['path'] == 'shared']
    same(row['pid'], os.getpid())
    holder.close()
    sole.close()
    same([code(write, 'shared', 'x', 'a'), code(read, 'sole')], ['ok', 'ok'])


def rewrites():
    for name in ['staged.swapped', 'staged.copied', 'asked']:
        write(name, 'old\n')
    os.link('staged.copied', 'other.name')
    files = [open(name, 'wb', 0) for name in ['staged.swapped', 'staged.copied']]
    explicit = open('asked@rewrite', 'r+b', 0)
    for file in [*files, explicit]:
        file.write(b'half, ')
    frozen = open('staged.swapped', 'rb', 0)
    other_appends('staged.swapped', 'one')
    yield
    other_appends('staged.swapped', 'two')
    same([frozen.read(), read('other.name'), os.pread(explicit.fileno(), 99, 0)], [b'old\n', 'old\n', b'old\n'])
    for file in [*files, explicit]:
        file.write(b'and half\n')
    os.fsync(explicit)
    for file in [*files, explicit]:
        file.close()
    whole = 'half, and half\n'
    same([read('staged.swapped'), read('other.name'), read('asked')], [whole + 'one\ntwo\n', whole, whole])


def carried_appends():
    names = ['reread', 'renamed', 'cut', 'begun', 'staged.begun']
    for name in names:
        other_appends(name, '1')
        same(read(name), '1\n')
    write('renamed.new', 'new\n')
    for name in names:
        other_appends(name, '2')
    begun = [open(name, 'wb', 0) for name in names[3:]]
    other_appends('reading', '1')
    reader = open('reading', 'rb', 0)
    same([reader.read(), reader.read()], [b'1\n', b''])
    yield
    for name in [*names, 'reading']:
        other_appends(name, '3')
    write('reread', 'new\n')
    os.rename('renamed.new', 'renamed')
    os.truncate('cut', 0)
    write('reading', 'new\n')
    for file in begun:
        file.write(b'new\n')
        file.close()
    same([read(name) for name in names], ['new\n2\n3\n', 'new\n2\n3\n', '2\n3\n', 'new\n2\n3\n', 'new\n2\n3\n'])
    same(read('reading'), 'new\n3\n')


def appenders():
    write('log', '')
    logger = subprocess.Popen(['setsid', '-f', 'sh', '-c', 'exec cat >> log'], stdin=subprocess.PIPE, bufsize=0)

    def log(line):
        logger.stdin.write(line.encode())
        until(lambda: read(SRC + '/log').endswith(line))
    log('one\n')
    write('log.new', read('log').upper())
    os.rename('log.new', 'log')
    log('two\n')
    output = open('output', 'wb', 0)
    output.write(b'first\n')
    other_appends('output', 'between')
    yield
    log('three\n')
    logger.stdin.close()
    output.write(b'second\n')
    same([read('log'), read('output')], ['ONE\ntwo\nthree\n', 'first\nbetween\nsecond\n'])


def followers():
    write('events', 'before\n')
    follower = os.open('events@follow', os.O_RDONLY)
    waiter = subprocess.Popen(['cat'], stdin=open('events@follow'), stdout=subprocess.PIPE)
    tail = subprocess.Popen(['tail', '-n', '1', '-f', 'events'], stdout=subprocess.PIPE)
    same(rest(tail.stdout.fileno(), b'\n'), b'before\n')
    write('events', 'one\ntwo\n', 'a')
    first = os.read(follower, 2)
    for job in waiter, tail:
        same(rest(job.stdout.fileno(), b'two\n'), b'one\ntwo\n')
    yield
    write('events', 'three\n', 'a')
    same(first + rest(follower, b'three\n'), b'one\ntwo\nthree\n')
    for job in waiter, tail:
        same(rest(job.stdout.fileno(), b'\n'), b'three\n')
        job.kill()


def views():
    write('staged.lines', 'a\nb\nc\nd\n')
    write('queue', 'job 1\njob 2\n')
    write('edited', 'x\ny\nz\n')
    lines, drain = open('staged.lines@line/2..3', 'rb', 0), open('queue@drain', 'rb', 0)
    edit = open('edited@line/2', 'wb', 0)
    got = [lines.read(2), drain.read(6)]
    edit.write(b'ed')
    write('staged.lines', 'other\n')
    other_appends('queue', 'job3')
    version = open('staged.lines@history/1', 'rb', 0)
    got.append(version.read(2))
    yield
    same(got + [lines.read(), drain.read(), version.read()],
         [b'b\n', b'job 1\n', b'a\n', b'c\n', b'job 2\n', b'b\nc\nd\n'])
    edit.write(b'ited\n')
    drain.close()
    edit.close()
    same([read('queue'), read('edited'), read('edited@history/1')], ['job3\n', 'x\nedited\nz\n', 'x\ny\nz\n'])


def publications():
    values, counter, lines = STATS + '/values/', STATS + '/counters/steps_total', STATS + '/streams/steps'
    write(values + 'heat', '21\n')
    write(counter, '2\n', 'a')
    write(lines, 'one\ntwo\n', 'a')
    draft, adder, stream = open(values + 'draft.tmp', 'wb', 0), open(counter, 'ab', 0), open(lines, 'rb', 0)
    status = open(STATS + '/self/status.json', 'rb', 0)
    draft.write(b'4')
    adder.write(b'1')
    os.rename(values + 'draft.tmp', values + 'draft')
    got, text, before = stream.read(4), status.read(5), report('status')
    yield
    for file, data in (draft, b'2\n'), (adder, b'0\n'):
        file.write(data)
        file.close()
    write(lines, 'three\n', 'a')
    same([read(values + 'heat'), read(values + 'draft'), got + stream.read()], ['21\n', '42\n', b'one\ntwo\nthree\n'])
    same(json.loads(text + status.read())['pid'], before['pid'])
    assert b'\nsteps_total 12\n' in urllib.request.urlopen(before['metrics']).read()


def an_editors_save():
    write('saved', '1')
    write('saved', '2')
    os.rename('saved', 'saved~')
    yield
    write('saved', '3')
    os.unlink('saved~')
    same([read('saved@history/%d' % number) for number in (1, 2)], ['2', '1'])


# What ends soonest by itself begins last, and is checked first.
WORK = [folders, descriptors, maps, another_user, locks, share_modes, rewrites, followers, views, publications,
        appenders, carried_appends, an_editors_save]


def across_upgrade(hand_over):
    """Gives the kinds of record that the old server left."""
    under_way = [work() for work in WORK]
    for work in under_way:
        next(work)
    checkpoint = open_checkpoint()
    hand_over()
    for work in reversed(under_way):
        same(next(work, 'done'), 'done')
    return kinds_in(checkpoint)

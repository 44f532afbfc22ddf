"""Kills and reloads the server under work of every kind, in which no call may fail and everything is counted.

Arguments: the seed, how many restarts, and `timed` to kill at any moment or `traced` to kill at chosen system calls.
"""
import contextlib
import sqlite3

seed, restarts, how = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
STATS, DIR = os.environ['STATS'], os.environ['DIR']
KEEPER = report('status')['keeper']
ROUND = 25
# Each step of a change makes at least one of these. The number is how many to let pass at most.
CALLS = {'write': 300, 'pwrite64': 30, 'fsync': 6, 'fdatasync': 4, 'linkat': 4, 'renameat2': 8, 'unlinkat': 8,
         'mkdirat': 2, 'copy_file_range': 6, 'ftruncate': 4, 'dup3': 16, 'flock': 10, 'lseek': 60, 'close': 200,
         'utimensat': 12, 'ioctl': 10}


def stopping():
    return os.path.exists(DIR + '/stop')


def looping(name, step, pause=0.004):
    """Runs step(1), step(2) and so on in a process, and leaves the count."""
    def loop():
        count = 0
        while not stopping():
            count += 1
            step(count)
            time.sleep(random.random() * pause)
        write('%s/%s.count' % (DIR, name), str(count))
    return fork(loop)


def count_of(name):
    return int(read('%s/%s.count' % (DIR, name)))


def lazily(opener):
    """Each process opens its own at first use."""
    held = []
    return lambda: (held or held.append(opener()) or held)[0]


def appenders(path):
    fd = lazily(lambda: os.open(path, os.O_WRONLY | os.O_APPEND))
    return [looping(path + 'a', lambda n: os.write(fd(), b'a %d\n' % n)),
            looping(path + 'b', lambda n: write(path, 'b %d\n' % n, 'a'), 0.02)]


def check_lines(path, text):
    lines = text.splitlines()
    for who in 'ab':
        found = [int(line[2:]) for line in lines if line.startswith(who + ' ')]
        wanted = list(range(1, count_of(path + who) + 1))
        assert found == wanted, (path, who, 'lost', sorted(set(wanted) - set(found))[:9], 'extra',
                                 len(found) - len(set(found)), [n for n, m in zip(found, wanted) if n != m][:9])
    assert all(line[:2] in ('a ', 'b ') for line in lines), path


def by_filter(path):
    with open(path, 'wb') as new:
        new.write(read(path).encode())


def by_reading_first(path):
    write(path, read(path))


def by_renaming(path):
    write(path + '.tmp', read(path))
    os.rename(path + '.tmp', path)


def by_moving_aside(path):
    write(path + '.tmp', read(path))
    os.rename(path, path + '.bak')
    os.rename(path + '.tmp', path)
    os.unlink(path + '.bak')


def in_place(path):
    with open(path, 'r+b', 0) as file:
        text = file.read()
        file.seek(0)
        file.write(text)
        file.truncate(len(text))


def by_rotating(path):
    write('%s/%s.taken' % (DIR, path), read(path), 'a')
    os.truncate(path, 0)


def by_draining(path):
    write('%s/%s.taken' % (DIR, path), read(path + '@drain'), 'a')


REWRITERS = {'swapped': by_filter, 'linked': by_filter, 'reread': by_reading_first, 'reread.log': by_reading_first,
             'renamed': by_renaming, 'aside': by_moving_aside, 'updated': in_place, 'rotated.log': by_rotating,
             'drained': by_draining}
FOLLOWED = ['swapped', 'rotated.log']


def under_lock(path, lock):
    def step(_):
        with open(path, 'r+b', 0) as file:
            lock(file, fcntl.LOCK_EX)
            value = int(file.read())
            time.sleep(0.001)
            os.pwrite(file.fileno(), b'%d' % (value + 1), 0)
    return step


def inserting(path):
    database = lazily(lambda: sqlite3.connect(path, 60, isolation_level=None))
    return lambda n: database().execute('insert into t values (?, ?)', (os.getpid(), n))


def names(n):
    os.makedirs('tree/a')
    os.close(os.open('tree/a/f', os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444))
    os.link('tree/a/f', 'tree/g')
    os.symlink('g', 'tree/s')
    os.rename('tree/a', 'tree/b')
    assert sorted(os.listdir('tree')) == ['b', 'g', 's'] and os.stat('tree/b/f').st_nlink == 2
    shutil.rmtree('tree')


def versions(n):
    write('version', '%06d' % n * 3000)
    assert read('version') == '%06d' % n * 3000


def edits(n):
    write('edited@line/1', 'new %d\n' % n, 'a')
    assert read('edited@line/2') == 'new %d\n' % n
    os.unlink('edited@line/2')
    assert read('edited') == 'first\nlast\n'


def publishing(n):
    write(STATS + '/counters/steps_total', '1\n' if n % 2 else '1', 'a')
    write(STATS + '/streams/steps', '%d\n' % n, 'a')
    write(STATS + '/values/step', '%d\n' % n)
    assert read(STATS + '/values/step') == '%d\n' % n
    assert report('status')['pid'] > 0


def excluded(_):
    with open('held', 'r+b') as file:
        assert code(fcntl.flock, file, fcntl.LOCK_SH | fcntl.LOCK_NB) == 'EAGAIN'
        assert code(fcntl.lockf, file, fcntl.LOCK_SH | fcntl.LOCK_NB) == 'EAGAIN'
    assert code(read, 'guarded') == 'EBUSY'


def server():
    """The keeper's newest server. Asking the mount would take several turns behind all the workers."""
    children = read('/proc/%d/task/%d/children' % (KEEPER, KEEPER)).split()
    for pid in reversed(children):
        with contextlib.suppress(OSError):
            if read('/proc/%s/comm' % pid) == 'livefs server\n':
                return int(pid)


def disturb(number):
    """Every fifth is a reload, or the keeper would rightly give up."""
    pid = server()
    time.sleep(random.random() / 8)
    if number % 5 == 0:
        assert json.loads(read(STATS + '/self/.reload')) == {}
    elif how == 'traced':
        call = random.choice(sorted(CALLS))
        rule = 'inject=%s:signal=KILL:when=%d' % (call, random.randint(1, CALLS[call]))
        print(rule, file=sys.stderr)
        tracer = subprocess.Popen(['strace', '-qfo', '/dev/null', '-e', 'trace=' + call, '-e', rule, '-p', str(pid)])
        until_or_not(lambda: tracer.poll() is not None, 1)
        code(os.kill, pid, signal.SIGKILL)
        tracer.wait()
    else:
        os.kill(pid, signal.SIGKILL)
    until(lambda: server() not in (pid, None), 60)
    os.statvfs('.')


def until_or_not(check, seconds):
    deadline = time.time() + seconds
    while not check() and time.time() < deadline:
        time.sleep(0.005)


def one_round(first, last):
    for path in REWRITERS:
        write(path, '')
        write('%s/%s.taken' % (DIR, path), '')
    code(os.link, 'linked', 'link')
    for path in ['flocked', 'ranged', STATS + '/counters/steps_total']:
        write(path, '0')
    write('edited', 'first\nlast\n')
    code(os.unlink, STATS + '/streams/steps')
    for mode in ['wal', 'delete']:
        script = 'pragma journal_mode=%s; drop table if exists t; create table t (who, n)' % mode
        subprocess.check_output(['sqlite3', mode + '.db', script])
    followers = []
    for path in FOLLOWED:
        with open(path + '@follow') as lines, open('%s/%s.followed' % (DIR, path), 'w') as seen:
            followers.append(subprocess.Popen(['cat'], stdin=lines, stdout=seen, stderr=seen))
    workers = [pid for path in REWRITERS for pid in appenders(path)]
    workers += [looping(path, lambda _, path=path: REWRITERS[path](path), 0.04) for path in REWRITERS]
    for who in 'ab':
        workers += [looping('flocked' + who, under_lock('flocked', fcntl.flock), 0.02),
                    looping('ranged' + who, under_lock('ranged', fcntl.lockf), 0.02),
                    looping('wal' + who, inserting('wal.db'), 0.04),
                    looping('delete' + who, inserting('delete.db'), 0.04)]
    workers += [looping(step.__name__, step, 0.02) for step in [names, versions, edits, publishing, excluded]]
    try:
        for number in range(first, last):
            disturb(number + 1)
    finally:
        write(DIR + '/stop', '')
    join(workers)
    os.unlink(DIR + '/stop')

    for path in REWRITERS:
        check_lines(path, read('%s/%s.taken' % (DIR, path)) + read(path))
    for path, follower in zip(FOLLOWED, followers):
        seen = '%s/%s.followed' % (DIR, path)
        until_or_not(lambda: read(seen).count('\n') >= count_of(path + 'a') + count_of(path + 'b'), 15)
        assert follower.poll() is None
        follower.kill()
        follower.wait()
        check_lines(path, read(seen))
    for path in ['flocked', 'ranged']:
        assert int(read(path)) == count_of(path + 'a') + count_of(path + 'b'), path
    for mode in ['wal', 'delete']:
        found = subprocess.check_output(['sqlite3', mode + '.db', 'pragma integrity_check; select count(*) from t'])
        assert found.decode() == 'ok\n%d\n' % (count_of(mode + 'a') + count_of(mode + 'b')), (mode, found)
    steps = count_of('publishing')
    assert read(STATS + '/counters/steps_total') == '%d\n' % steps
    assert read(STATS + '/streams/steps').split() == [str(n + 1) for n in range(steps)]
    assert not [name for name in os.listdir(SRC) if name.startswith('.livefs-')]
    return sum(count_of(path + who) for path in REWRITERS for who in 'ab')


def holding(ready, finished):
    """What stays open from the first restart to the last."""
    write('held', '')
    write('old', 'old content')
    os.makedirs('home/deep')
    held, guarded, old = open('held', 'r+b'), open('guarded', 'w+b', 0), open('old', 'rb', 0)
    fcntl.flock(held, fcntl.LOCK_EX)
    fcntl.lockf(held, fcntl.LOCK_EX)
    write('old', 'new content')
    gone, staged = open('gone', 'w+b', 0), open('old', 'wb', 0)
    os.unlink('gone')
    guarded.truncate(8192)
    mapped = mmap.mmap(guarded.fileno(), 8192)
    os.chdir('home/deep')
    os.write(ready, b'.')
    count = 0
    while not select.select([finished], [], [], 0.05)[0]:
        count += 1
        gone.write(b'x')
        staged.write(b'y')
        mapped[4090:4100] = b'%010d' % count
        mapped.flush()
        assert os.pread(old.fileno(), 99, 0) == b'old content'
        assert os.listdir('.') == [] and os.getcwd().endswith('deep')
    staged.close()
    assert read('../../old') == 'y' * count and os.pread(gone.fileno(), count + 1, 0) == b'x' * count
    assert read(SRC + '/guarded')[4090:4100] == '%010d' % count


random.seed(seed)
ready, finished = os.pipe(), os.pipe()
holder = fork(holding, ready[1], finished[0])
os.read(ready[0], 1)
appends, sizes = 0, []
try:
    for first in range(0, restarts, ROUND):
        appends += one_round(first, min(first + ROUND, restarts))
        status = report('status')
        sizes.append([len(os.listdir('/proc/%d/fd' % status[who])) for who in ['pid', 'keeper']])
        print(status['restarts'], 'restarts', appends, 'appends', sizes[-1], file=sys.stderr)
finally:
    os.write(finished[1], b'.')
join([holder])
out({'appends': appends, 'restarts': report('status')['restarts'], 'errors': report('errors'), 'descriptors': sizes})

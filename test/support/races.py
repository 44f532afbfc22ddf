# Several users work on a few names at random. `race` gives the errors that a plain folder could not have given.
WRITE = os.O_WRONLY | os.O_CREAT
ON_DESCRIPTORS = {
    'read': lambda fd: os.read(fd, 9999),
    'write': lambda fd: os.write(fd, b'line\n'),
    'fstat': os.fstat,
    'fsync': os.fsync,
    'ftruncate': lambda fd: os.ftruncate(fd, 2),
    'flock': lambda fd: fcntl.flock(fd, fcntl.LOCK_EX),
    'lockf': lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX),
    'futimens': os.utime,
    'fchmod': lambda fd: os.fchmod(fd, 0o666),
    'fsetxattr': lambda fd: os.setxattr(fd, 'user.a', b'1'),
    'reopen': lambda fd: os.close(os.open('/proc/self/fd/%d' % fd, os.O_RDONLY)),
}
OPENS = [
    (os.O_RDONLY, 'fstat read reopen'),
    (os.O_CREAT, 'flock'),
    (WRITE, 'futimens'),
    (WRITE | os.O_APPEND, 'write fstat'),
    (WRITE | os.O_APPEND, 'flock write'),
    (WRITE | os.O_TRUNC, 'write'),
    (WRITE | os.O_TRUNC, 'write fsync fchmod futimens fsetxattr write reopen'),
    (WRITE | os.O_EXCL, 'write'),
    (os.O_RDWR | os.O_CREAT, 'lockf read write ftruncate'),
]
ON_NAMES = {
    'unlink': os.unlink,
    'rename': lambda name: os.rename(name, any_name()),
    'link': lambda name: os.link(name, any_name()),
    'symlink': lambda name: os.symlink('f', 'l'),
    'stat': os.stat,
    'chmod': lambda name: os.chmod(name, 0o666),
    'truncate': lambda name: os.truncate(name, 1),
    'listdir': lambda name: os.listdir(os.path.dirname(name) or '.'),
    'mkdir': lambda name: os.mkdir('d'),
    'rmdir': lambda name: os.rmdir('d'),
}
OF_NAMES = {'ENOENT', 'EEXIST', 'ELOOP', 'ENOTEMPTY'}


def any_name():
    return random.choice(['f', 'f', 'g', 'l', 'd/f'])


def step():
    """Yields each call's name, its outcome, and the errors that it may have."""
    if random.random() < 0.5:
        call = random.choice(list(ON_NAMES))
        yield call, code(ON_NAMES[call], any_name()), OF_NAMES | {'EPERM'}
        return
    (flags, calls), opened = random.choice(OPENS), []
    yield 'open', code(lambda: opened.append(os.open(any_name(), flags, 0o666))), OF_NAMES
    for fd in opened:
        for call in calls.split():
            yield call, code(ON_DESCRIPTORS[call], fd), {'EPERM'} if call == 'fchmod' and os.getuid() else set()
        yield 'close', code(os.close, fd), set()


def race(uids, seconds, seed):
    end, (results, into) = time.time() + seconds, os.pipe()
    os.umask(0)
    os.chmod('.', 0o777)

    def work(index, uid):
        os.setuid(uid)
        random.seed(seed * 100 + index)
        wrong = set()
        while time.time() < end:
            wrong |= {call + ':' + got for call, got, allowed in step() if got != 'ok' and got not in allowed}
        os.write(into, (' '.join(wrong) + ' ').encode())

    join([fork(work, *each) for each in enumerate(uids)])
    return sorted(set(os.read(results, 1 << 16).decode().split()))

# For the tests of the kernel's caches. Nothing here opens a file unasked: that would bring its attributes up to date.
IS_LONG = report('status')['caches'].startswith('long')
assert IS_LONG or tuple(map(int, os.uname().release.split('.')[:2])) < (6, 2)


def look(path):
    try:
        found = os.lstat(path)
        target = os.readlink(path) if stat.S_ISLNK(found.st_mode) else None
        return [found.st_mode, found.st_size, found.st_nlink, found.st_uid, found.st_mtime_ns, target]
    except OSError as error:
        return errno.errorcode[error.errno]


def picture(top, names=()):
    """All that is listed under `top`, and these names whether they are listed or not."""
    seen = {name: look(top + '/' + name) for name in names}
    for folder, folders, files in os.walk(top):
        for name in folders + files:
            seen[os.path.relpath(folder + '/' + name, top)] = look(folder + '/' + name)
    return seen


def differences(top, names=()):
    ours, theirs = picture(top, names), picture(SRC + '/' + top, names)
    return {name: [ours.get(name), theirs.get(name)] for name in {*ours, *theirs} if ours.get(name) != theirs.get(name)}


def stale(top, names=()):
    """What still differs after far more than the second that it may take, and far less than a long cache lasts."""
    deadline = time.time() + 10
    while differences(top, names) and time.time() < deadline:
        time.sleep(0.05)
    return differences(top, names)


def requests(action):
    """How many lookups, listings and attributes the kernel asks for meanwhile."""
    def count():
        return sum(row['count'] for row in report('ops') if row['op'] in ['lookup', 'getattr', 'readdirplus'])
    before = count()
    action()
    return count() - before


def warm(top, names=()):
    """Has the kernel keep all of it for long."""
    time.sleep(1.1)
    for _ in range(2):
        picture(top, names)


def is_cached(top, names=()):
    """After the short times have run out, only the top of the mount and the way to the report are asked about."""
    time.sleep(1)
    return not IS_LONG or requests(lambda: picture(top, names)) <= 10


def mapped(path):
    with open(path, 'r+b') as file:
        return mmap.mmap(file.fileno(), 0)

"""Mixed work with killed clients, a full disk and a source that vanishes. Argument: how many seconds.

Every round ends with a count of what was acknowledged, and prints the server's memory and descriptors.
"""
random.seed(9)
MNT, STATS, DIR = os.environ['MNT'], os.environ['STATS'], os.environ['DIR']
PID = report('status')['pid']
EXPECTED = {'ok', 'ENOSPC', 'EBUSY'}


def stopping():
    return os.path.exists(DIR + '/stop')


def looping(step):
    def loop():
        random.seed(step.__name__)
        while not stopping():
            outcome = code(step)
            assert outcome in EXPECTED, (step.__name__, outcome)
            time.sleep(random.random() / 200)
    return fork(loop)


def appender(name):
    def append():
        line = '%s %020d' % (name, random.getrandbits(60))
        # A line never spans two pages, so a full disk takes all of it or none.
        write('queue', line.ljust(31) + '\n', 'a')
        write(DIR + '/acknowledged', line + '\n', 'a')
    append.__name__ += name + str(time.time())
    return append


def filtering():
    with open('queue', 'wb', 0) as new:
        text = read('queue').encode()
        while text:
            text = text[new.write(text):]


def version():
    write('version', random.choice('abcdef') * 50000)


def reading():
    text = read('version')
    assert len(text) == 50000 and len(set(text)) == 1, 'a torn read'
    assert read('version@line/count') == '1\n'
    read(STATS + '/metrics')


def draining():
    text = read('jobs@drain')
    write('jobs', 'job\n' * 8, 'a')
    assert set(text.split()) <= {'job'}


def victim():
    script = random.choice(['exec > version; printf half; exec sleep 9', 'exec cat queue@follow > /dev/null',
                            'exec 9< version; flock 9; exec sleep 9', 'exec 9< guarded; exec sleep 9',
                            'exec > $STATS/values/v; printf 1; exec sleep 9', 'exec 9< jobs@drain; exec sleep 9'])
    client = subprocess.Popen(['sh', '-c', script], stderr=subprocess.DEVNULL)
    time.sleep(random.random() / 30)
    client.kill()
    client.wait(10)


def churn():
    folder = 'tree%d' % random.getrandbits(30)
    try:
        os.makedirs(folder + '/a/b')
        write(folder + '/a/b/f', 'x')
        os.rename(folder + '/a', folder + '/c')
        write(STATS + '/counters/churn_total', '1\n', 'a')
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def descriptors():
    paths = []
    for entry in os.scandir('/proc/%d/fd' % PID):
        # It may have been closed since it was listed.
        code(lambda: paths.append(os.path.realpath(entry.path)))
    return paths


def one_round():
    for path in ['queue', 'jobs', 'guarded', DIR + '/acknowledged']:
        write(path, '')
    version()
    steps = [appender('a'), appender('b'), filtering, version, reading, draining, victim, victim, churn]
    workers = [looping(step) for step in steps]
    time.sleep(2)
    assert code(write, SRC + '/../ballast', 'x' * (17 << 20)) == 'ENOSPC'
    time.sleep(1)
    os.unlink(SRC + '/../ballast')
    os.rename(SRC, SRC + '.away')
    time.sleep(1)
    os.rename(SRC + '.away', SRC)
    time.sleep(1)
    write(DIR + '/stop', '')
    join(workers)
    os.unlink(DIR + '/stop')
    lines = [line.strip() for line in read('queue').splitlines()]
    assert sorted(lines) == sorted(read(DIR + '/acknowledged').splitlines()), 'an append was lost or doubled'
    until(lambda: sorted(os.listdir(SRC)) == ['guarded', 'jobs', 'queue', 'version'])

    shutil.rmtree(SRC)
    assert code(read, 'queue') == code(write, 'new', '') == 'ENOENT'
    os.mkdir(SRC)
    until(lambda: len(report('handles')) == 0)
    # The open of a client that was killed half way through it is given up after two seconds.
    until(lambda: not any(path.startswith(SRC + '/') for path in descriptors()))
    # A thread that starts when it is first needed brings an event loop, with two of each of these.
    held = [path for path in descriptors() if '/anon_inode:[event' not in path and '/pipe:' not in path]
    return {'appends': len(lines), 'memory': metric('livefs_resident_memory_bytes'), 'descriptors': len(held)}


rounds, end = [], time.time() + int(sys.argv[1])
while time.time() < end:
    rounds.append(one_round())
out(rounds)

"""The timed work. `work.py NAME ARGUMENT...` prints one number: seconds, for one operation where there are many."""
import json, os, random, subprocess, sys, time
from urllib.request import Request, urlopen

clock = time.perf_counter
# The work that `in_turns` can take does a round's count in this many parts.
parts = 1


def each(count, action):
    start = clock()
    for _ in range(count):
        action()
    return (clock() - start) / count


def slurp(path, size=65536):
    fd = os.open(path, os.O_RDONLY)
    while os.read(fd, size):
        pass
    os.close(fd)


def put(path, flags, count=1, data=b'x' * 4096, sync=False):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    for _ in range(count):
        os.write(fd, data)
    if sync:
        os.fsync(fd)
    os.close(fd)


def p99(times):
    return sorted(times)[int(len(times) * 0.99)]


def cat(path):
    return each(4000 // parts, lambda: slurp(path))


def lines(path, last):
    """A different line each time."""
    return each(2000, lambda: slurp('%s@line/%d' % (path, random.randint(int(last) * 9 // 10, int(last)))))


def read(path, on_mount):
    """A first read: the source is in the page cache, and the mount's own copy is not."""
    with open(path, 'rb', 0) as file:
        if on_mount == 'yes':
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        buffer, start = bytearray(1 << 20), clock()
        while file.readinto(buffer):
            pass
        return clock() - start


def write(path, how):
    count = 10000 // parts
    seconds = each(1, lambda: put(path, os.O_APPEND if how == 'append' else os.O_EXCL, count)) / count
    os.unlink(path)
    return seconds


def rewrite(path, how):
    """Each open through the mount waits for the commit before it, so the commits are timed too."""
    put(path, 0)
    count = 500 // parts
    if how == 'mount':
        return each(count, lambda: put(path, os.O_TRUNC)) + each(1, lambda: os.close(os.open(path, 0))) / count
    return each(count, lambda: (put(path + '.tmp', os.O_EXCL, sync=True), os.rename(path + '.tmp', path)))


def in_turns(contenders):
    """One round for each of several, cut into parts that alternate faster than the machine's speed drifts."""
    global parts
    parts, works = 10, json.loads(contenders)
    times = [0.0] * len(works)
    for part in range(parts):
        for index, (name, *args) in sorted(enumerate(works), reverse=part % 2 == 1):
            times[index] += globals()[name](*args) / parts
    return times


def together(what, top):
    """The time for one operation, while four processes each do theirs."""
    def work(index):
        if what == 'append':
            return put(top + '/together', os.O_APPEND, 2000, b'x' * 99 + b'\n')
        for number in range(2000):
            slurp('%s/small%d' % (top, (index + number) % 40))

    start = clock()
    for child in [os.fork() or os._exit(work(index) or 0) for index in range(4)]:
        assert os.waitpid(child, 0)[1] == 0
    return (clock() - start) / 8000


def shell(script):
    return each(1, lambda: subprocess.run(['sh', '-ec', script], check=True, stdout=subprocess.DEVNULL))


def during(path, script):
    """The 99th percentile of reading `path`, once a millisecond, while `script` runs."""
    job, times = subprocess.Popen(['sh', '-ec', script], stdout=subprocess.DEVNULL), []
    while job.poll() is None:
        times.append(each(1, lambda: slurp(path)))
        time.sleep(0.001)
    assert job.returncode == 0
    return p99(times)


def follow(path, writer_path):
    put(path, 0, 0)
    follower = subprocess.Popen(['cat', path + '@follow'], stdout=subprocess.PIPE, bufsize=0)
    time.sleep(0.3)
    fd, times = os.open(writer_path, os.O_WRONLY | os.O_APPEND), []
    for _ in range(300):
        times.append(each(1, lambda: (os.write(fd, b'line\n'), follower.stdout.read(99))))
        time.sleep(0.002)
    follower.terminate()
    follower.wait()
    return p99(times)


def scrape(url, counter=None):
    """As Prometheus asks. A publication changes before each scrape, so no text can be reused whole."""
    total = 0
    for _ in range(10):
        if counter:
            subprocess.run(['sh', '-c', counter], check=True)
        total += each(1, lambda: urlopen(Request(url, headers={'Accept-Encoding': 'gzip'})).read())
    return total / 10


def scale(what, top, count):
    """The time for each one of `count` files, handles, series or followers."""
    count, start = int(count), clock()
    if what == 'files':
        for index in range(count):
            put('%s/%d' % (top, index), os.O_EXCL, 0)
        subprocess.run(['find', top, '-ls'], stdout=subprocess.DEVNULL, check=True)
    elif what == 'series':
        for index in range(count):
            put('%s/.livefs/values/v,n=%d' % (top, index), os.O_EXCL, 1, b'1')
        slurp(top + '/.livefs/metrics')
    else:
        put(top + '/log', 0, 0)
        fds = [os.open(top + ('/log@follow' if what == 'followers' else '/log'), os.O_RDONLY) for _ in range(count)]
        for _ in range(10):
            put(top + '/log', os.O_APPEND, 1, b'line\n')
            for fd in fds:
                assert os.read(fd, 99) == b'line\n'
    return (clock() - start) / count


print(globals()[sys.argv[1]](*sys.argv[2:]))

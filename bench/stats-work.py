"""The timed work of groups/ask.js, attach.js and publish.js. Each prints one number, as in work.py."""
import http.client
import os
import subprocess
import sys
import time

clock = time.perf_counter


def increment(path, step='1'):
    """The shell times its own loop, so that its start does not count."""
    loop = 'a=$EPOCHREALTIME; for ((i = 0; i < 3000; i++)); do echo $1 >> "$0"; done; echo $a $EPOCHREALTIME'
    start, end = subprocess.check_output(['bash', '-ec', loop, path, step]).split()
    return (float(end) - float(start)) / 3000


def histogram(count):
    bounds = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, float('inf')]
    buckets = ''.join('wait_bucket{le="%s"} %d\n' % (bound, count * (bound >= 0.2)) for bound in bounds)
    return '# TYPE wait histogram\n%swait_sum %g\nwait_count %d\n' % (buckets, count * 0.2, count)


def counter(count):
    return '# TYPE jobs_total counter\njobs_total %d\n' % count


def push(address, kind='counter'):
    texts = [globals()[kind](count).encode() for count in range(1000)]
    connection = http.client.HTTPConnection(address)
    start = clock()
    for text in texts:
        connection.request('POST', '/metrics/job/bench', text)
        response = connection.getresponse()
        assert response.status == 200 and not response.read()
    return (clock() - start) / 1000


def longest_wait(path, script):
    """The slowest increment of a counter while the script runs."""
    job, longest = subprocess.Popen(['bash', '-ec', script]), 0
    while job.poll() is None:
        start = clock()
        fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(fd, b'1\n')
        os.close(fd)
        longest = max(longest, clock() - start)
        time.sleep(0.002)
    assert job.returncode == 0
    return longest


def client_memory(clients, mountpoint):
    def resident():
        with open('/proc/self/statm') as file:
            return int(file.read().split()[1]) * os.sysconf('SC_PAGE_SIZE')
    sys.path.insert(0, clients)
    before = resident()
    import livefs
    with livefs.attach(mountpoint, name='python') as fs:
        fs.file('now', time.time)
        subprocess.run(['cat', mountpoint + '/python/now'], stdout=subprocess.DEVNULL, check=True)
        return resident() - before


print(globals()[sys.argv[1]](*sys.argv[2:]))

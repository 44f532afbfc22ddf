"""The timed work of groups/attach.js and groups/publish.js. Each prints one number, as in work.py."""
import http.client
import os
import subprocess
import sys
import time

clock = time.perf_counter


def increment(path):
    """The shell times its own loop, so that its start does not count."""
    loop = 'a=$EPOCHREALTIME; for ((i = 0; i < 3000; i++)); do echo 1 >> "$0"; done; echo $a $EPOCHREALTIME'
    start, end = subprocess.check_output(['bash', '-ec', loop, path]).split()
    return (float(end) - float(start)) / 3000


def push(address):
    connection = http.client.HTTPConnection(address)
    start = clock()
    for count in range(1000):
        connection.request('POST', '/metrics/job/bench', b'# TYPE jobs_total counter\njobs_total %d\n' % count)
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

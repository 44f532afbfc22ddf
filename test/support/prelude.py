# Put before every Python snippet of the tests.
import errno, fcntl, json, mmap, os, random, select, shutil, signal, stat, struct, subprocess, sys, threading, time, traceback


def out(value):
    print(json.dumps(value), flush=True)


def code(action, *args):
    """'ok', or the name of the error that the action fails with."""
    try:
        action(*args)
        return 'ok'
    except OSError as error:
        return errno.errorcode[error.errno]


def read(path):
    with open(path, 'rb') as file:
        return file.read().decode('latin1')


def write(path, text, mode='w'):
    with open(path, mode + 'b') as file:
        file.write(text.encode('latin1'))


def fork(action, *args):
    pid = os.fork()
    if pid:
        return pid
    try:
        action(*args)
        sys.stdout.flush()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def join(pids):
    assert [os.waitpid(pid, 0)[1] for pid in pids] == [0] * len(pids), 'a child failed'


def until(check, seconds=15):
    deadline = time.time() + seconds
    while not check():
        assert time.time() < deadline, 'gave up waiting'
        time.sleep(0.005)


def report(name):
    return json.loads(read(os.environ['STATS'] + '/self/' + name + '.json'))


def metric(name):
    lines = [line for line in read(os.environ['STATS'] + '/metrics').split('\n') if line.startswith(name + ' ')]
    return float(lines[0].split()[-1])


SRC = os.environ.get('SRC')


def start_server(command):
    """Gives the process, and its log up to the mount."""
    server = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    log = ''
    while '"mounted"' not in log:
        log += server.stderr.readline()
        assert server.poll() is None, log
    return server, log

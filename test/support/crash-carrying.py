"""Kills the server at chosen system calls while it carries appends, and looks for each acknowledged one.

Arguments: the least number of kills, and the command that mounts $SRC on $MNT.
"""
kills, command = int(sys.argv[1]), sys.argv[2:]
random.seed(14)
MNT = os.environ['MNT']
CALLS = {'fsync': 3, 'fdatasync': 1, 'renameat2': 1, 'unlinkat': 1, 'copy_file_range': 3, 'ftruncate': 1, 'pwrite64': 3}
orders, answers = os.pipe(), os.pipe()


def appending():
    """Another job. It holds each file open from its first order until the server has gone."""
    os.close(orders[1])
    held = {}
    for order in os.fdopen(orders[0]):
        name, line = order.split(' ', 1)

        def append():
            if name not in held:
                held[name] = os.open(MNT + '/' + name, os.O_WRONLY | os.O_APPEND)
            os.write(held[name], line.encode())
        if name == '-':
            while held:
                code(os.close, held.popitem()[1])
        os.write(answers[1], b'y' if name == '-' or code(append) == 'ok' else b'n')


def tell(name, line):
    os.write(orders[1], (name + ' ' + line).encode())
    return os.read(answers[0], 1) == b'y'


def append(name):
    line = 'line %d\n' % random.getrandbits(40)
    if not tell(name, line):
        raise OSError(errno.ENOTCONN, 'the append failed')
    acknowledged.append(line)


def read_then_open(name):
    text = read(MNT + '/' + name)
    append(name)
    write(MNT + '/' + name, text.replace('junk\n', ''))


def in_one_handle(name, change):
    with open(MNT + '/' + name, 'r+b', 0) as file:
        text = file.read()
        append(name)
        file.seek(0)
        file.write(change(text))
        file.truncate()


def shorter(name):
    in_one_handle(name, lambda text: text.replace(b'junk\n', b''))


def longer(name):
    in_one_handle(name, lambda text: b'junk\n' * 50 + text)


def rename_over(name):
    text = read(MNT + '/' + name)
    append(name)
    write(MNT + '/t', text.replace('junk\n', ''))
    os.rename(MNT + '/t', MNT + '/' + name)


def copy_and_truncate(name):
    with open(MNT + '/' + name, 'r+b', 0) as file:
        write(SRC + '/../rotated', file.read().decode(), 'a')
        append(name)
        file.truncate(0)


IDIOMS = [read_then_open, shorter, longer, rename_over, copy_and_truncate]
tally = dict({idiom.__name__: 0 for idiom in IDIOMS}, replayed=0)
appender = fork(appending)
server, _ = start_server(command)
try:
    while sum(tally.values()) - tally['replayed'] < (kills if all(tally.values()) else kills * 4):
        idiom, name, call = random.choice(IDIOMS), random.choice(['f', 'a.log']), random.choice(sorted(CALLS))
        acknowledged = []
        write(SRC + '/../rotated', '')
        write(SRC + '/' + name, 'junk\n' * 20)
        append(name)
        rule = 'inject=%s:signal=KILL:when=%d' % (call, random.randint(1, CALLS[call]))
        strace = ['strace', '-f', '-b', 'execve', '-o', '/dev/null', '-e', 'trace=' + call, '-e', rule]
        tracer = subprocess.Popen(strace + ['-p', str(server.pid)], stderr=subprocess.PIPE)
        tracer.stderr.readline()
        code(lambda: (idiom(name), append(name), os.stat(MNT + '/' + name)))
        tracer.kill()
        tracer.communicate()
        tell('-', '\n')
        if code(read, MNT + '/.livefs/self/status') != 'ok':
            server.communicate(timeout=10)
            server, log = start_server(command)
            tally[idiom.__name__] += 1
            tally['replayed'] += 'cut short' in log
        found = read(SRC + '/../rotated') + read(MNT + '/' + name)
        assert all(line in found for line in acknowledged), (idiom.__name__, name, rule, acknowledged, found)
        assert not [each for each in os.listdir(SRC) if each.startswith('.livefs-')], rule
        os.unlink(MNT + '/' + name)
finally:
    os.close(orders[1])
    server.terminate()
    server.communicate()
out(tally)

"""Kills the server at chosen system calls during rewrites, and checks what the next mount finds.

Arguments: the seed, the least number of kills, and the command that mounts $SRC on $MNT.
"""
seed, kills, command = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
random.seed(seed)
MNT = os.environ['MNT']
FILES = ['top', 'deep/swapped', 'deep/linked']
# Each step of staging and committing makes at least one of these calls.
CALLS = {'pwrite64': 12, 'write': 150, 'fsync': 6, 'linkat': 2, 'symlinkat': 1, 'renameat2': 3, 'unlinkat': 2,
         'copy_file_range': 4, 'ftruncate': 1, 'chmod': 2, 'dup3': 8, 'fallocate': 2}


def body(number):
    return ('v%d ' % number) * (20 + number * 7919 % 3000) + '\n'


def work(state):
    """Rewrites each file with an append during the stage and one after, until the server is gone."""
    for _ in range(4):
        for name in random.sample(FILES, 3):
            path, file = MNT + '/' + name, state[name]
            appender = os.open(path, os.O_WRONLY | os.O_APPEND)
            held.append(appender)

            def append():
                file['unsure'] = 'append %d\n' % random.getrandbits(40)
                os.write(appender, file['unsure'].encode())
                file['old'] += file['unsure']
                file['new'] = file['new'] and file['new'] + file['unsure']
                file['unsure'] = ''

            writer = os.open(path, os.O_WRONLY | os.O_TRUNC)
            held.append(writer)
            file['new'] = text = body(random.randrange(10000))
            os.write(writer, text[:50].encode())
            append()
            os.write(writer, text[50:].encode())
            if random.random() < 0.3:
                os.fsync(writer)
                file['old'] = file['new']
            os.close(held.pop())
            append()
            os.stat(path)
            file['old'], file['new'] = file['new'], None


os.mkdir(SRC + '/deep')
for name in FILES:
    write(SRC + '/' + name, body(0))
os.link(SRC + '/deep/linked', SRC + '/link')
tally = {'old': 0, 'new': 0, 'replayed': 0, 'strays': 0, 'kills': 0}
server, _ = start_server(command)
while tally['kills'] < kills or (min(tally.values()) < 5 and tally['kills'] < kills * 4):
    state = {name: {'old': read(SRC + '/' + name), 'new': None, 'unsure': ''} for name in FILES}
    call = random.choice(sorted(CALLS))
    rule = 'inject=%s:signal=KILL:when=%d' % (call, random.randint(1, CALLS[call]))
    strace = ['strace', '-f', '-o', '/dev/null', '-e', 'trace=' + call, '-e', rule, '-p', str(server.pid)]
    tracer = subprocess.Popen(strace, stderr=subprocess.PIPE)
    tracer.stderr.readline()
    held = []
    outcome = code(work, state)
    for fd in held:
        code(os.close, fd)
    if outcome == 'ok' and code(read, MNT + '/top') == 'ok':
        tracer.terminate()
        tracer.communicate()
        if code(read, MNT + '/top') == 'ok':
            continue
    server.communicate(timeout=10)
    tracer.communicate()
    tally['kills'] += 1
    tally['strays'] += any(name.startswith('.livefs-') for name in os.listdir(SRC) + os.listdir(SRC + '/deep'))

    server, log = start_server(command)
    tally['replayed'] += 'cut short' in log
    assert sorted(os.listdir(SRC) + os.listdir(SRC + '/deep')) == ['deep', 'link', 'linked', 'swapped', 'top'], rule
    assert read(MNT + '/link') == read(MNT + '/deep/linked'), rule
    for name, file in state.items():
        found = read(MNT + '/' + name)
        which = [age for age in ('old', 'new') if file[age] and found in (file[age], file[age] + file['unsure'])]
        assert which, (rule, name, found[:20], found[-80:], file['old'][-80:])
        tally[which[0]] += file['new'] is not None
server.terminate()
server.communicate()
out(tally)

"""The guest's side of power-cuts.js: it mounts, checks what was promised before the last cut, and works until the next.

A job tells the host of each promise once it has it: that a file has at least this generation, or this many lines.
"""
import errno, json, multiprocessing, os, random, shutil, sqlite3, subprocess, sys, threading, time, traceback

FOLDER = '/srv/data'
LOG = '/run/log'
# The manual allows a second for what nobody synced.
SETTLES = 2
INFO = 30
promised = {}


def tell(*message):
    os.write(3, json.dumps(message).encode() + b'\n')


def expect(holds, otherwise):
    if not holds:
        raise AssertionError(otherwise)


def livefs(*args, may_fail=False):
    with command_lock:
        print(json.dumps(args), file=command.stdin, flush=True)
        status, output = json.loads(command.stdout.readline())
    expect(status == 0 or may_fail, f'livefs {args}: {output}')
    return output


def read(name):
    with open(name, 'rb') as file:
        return file.read()


def write(name, data, sync=False, mode='wb'):
    with open(name, mode) as file:
        file.write(data)
        file.flush()
        if sync:
            os.fsync(file.fileno())


def sync_folder(name):
    folder = os.open(name, os.O_RDONLY)
    os.fsync(folder)
    os.close(folder)


def sometimes():
    return random.random() < 0.4


def content(generation, word='good'):
    return f'{word} {generation}\n'.encode() * (1, 700, 30, 25000, 3000)[generation % 5]


def generation_of(name, data):
    """Of content that must be whole."""
    word, number = (data[:30].split() + [b'', b''])[:2]
    whole = number.isdigit() and data == content(int(number), word.decode('latin1'))
    expect(whole, f'{name} is torn: {len(data)} bytes, from {data[:30]} to {data[-30:]}')
    return int(number)


def at_least(key, found):
    expect(found >= promised.get(key, 0), f'{key} has lost what was synced: it is at {found}, not {promised.get(key)}')
    return found


def check_versions(name, since):
    """A version may be missing, or be refused as damaged. One that can be read is a true one."""
    for version in json.loads(read(f'{name}@history/index.json')):
        if int(version['id']) > since * 1e6 and not version['unfinished']:
            try:
                generation_of(f'a version of {name}', read(f'{name}@history/{version["id"]}'))
            except OSError as error:
                expect(error.errno == errno.EIO, f'a version of {name}: {error}')


class Rewrites:
    """An atomic file is rewritten, with fsync or without. With a second name, that is done by copying back."""

    def __init__(self, name, second=None):
        self.name, self.second = name, second

    def create(self):
        write(self.name, content(0))
        if self.second:
            os.link(self.name, self.second)

    def check(self, since):
        self.at = at_least(self.name, generation_of(self.name, read(self.name)))
        expect(not self.second or os.path.samefile(self.name, self.second), f'{self.second} is another file now')
        check_versions(self.name, since)

    def step(self):
        self.at += 1
        sync = sometimes()
        write(self.name, content(self.at), sync)
        if sync:
            tell('promise', self.name, self.at)


class Unsynced(Rewrites):
    """Nobody syncs, and a commit lasts all the same after a moment."""

    def step(self):
        self.at += 1
        write(self.name, content(self.at))
        os.stat(self.name)
        time.sleep(SETTLES)
        tell('promise', self.name, self.at)


class Undo(Rewrites):
    def check(self, since):
        super().check(since)
        expect(read(self.name) != content(promised.get('undone', -1), 'oops'), 'an undo that had returned is lost')

    def step(self):
        self.at += 1
        write(self.name, content(self.at), sync=True)
        tell('promise', self.name, self.at)
        write(self.name, content(self.at, 'oops'), sometimes())
        livefs('undo', os.path.abspath(self.name))
        expect(read(self.name) == content(self.at), 'undo gave other content')
        tell('promise', 'undone', self.at)


class Deletions:
    """A new tree is synced, deleted and brought back. A file beside it stays deleted."""
    # By their generations. The one that is open is kept by a copy, and the others by a rename.
    FILES = {'small': 2, 'sub/large': 3, 'open': 4}

    def create(self):
        os.mkdir('trees')

    def check_tree(self, number, whole):
        for name, generation in self.FILES.items():
            path = f'trees/{number}/{name}'
            expect(not whole or os.path.exists(path), f'{path} is lost, though undo had brought it back')
            expect(not os.path.exists(path) or generation_of(path, read(path)) == generation, f'{path} is another file')

    def check(self, since):
        made, restored, deleted = (promised.get(key, 0) for key in ['made', 'restored', 'deleted'])
        self.at = made + 2
        expect(not os.path.exists(f'trees/{deleted}.gone'), 'a deletion that was synced is lost')
        self.check_tree(restored, whole=restored > 0)
        if made > restored:
            # The cut may have cost files their place in history, but those that come back must be whole.
            livefs('undo', os.path.abspath(f'trees/{made}'), '--since', '1h', may_fail=True)
            self.check_tree(made, whole=False)
        livefs('history', os.path.abspath('trees'), '--json')

    def step(self):
        self.at += 1
        tree = f'trees/{self.at}'
        os.makedirs(f'{tree}/sub', exist_ok=True)
        write(f'{tree}.gone', b'x')
        for name, generation in self.FILES.items():
            write(f'{tree}/{name}', content(generation), sync=True)
        for folder in f'{tree}/sub', tree, 'trees':
            sync_folder(folder)
        tell('promise', 'made', self.at)
        with open(f'{tree}/open'):
            shutil.rmtree(tree)
        os.unlink(f'{tree}.gone')
        if sometimes():
            sync_folder('trees')
            tell('promise', 'deleted', self.at)
        livefs('undo', os.path.abspath(tree))
        tell('promise', 'restored', self.at)


class Appends:
    """One process appends numbered lines, while another replaces the first line in one of several ways."""

    def __init__(self, name, rewrite, second=None):
        self.name, self.rewrite, self.second = name, rewrite, second

    def create(self):
        write(self.name, b'head 0\n')
        if self.second:
            os.link(self.name, self.second)

    def check(self, since):
        data = read(self.name)
        head, *lines = data.split(b'\n')
        expect(head.startswith(b'head ') and len(set(head.split()[1:])) == 1, f'{self.name} begins with {data[:50]}')
        self.at = next(at for at, line in enumerate(lines + [None]) if line != b'%d' % (at + 1))
        at_least(self.name, self.at)
        # As in a plain folder, what was not synced may end in part of a line, or in zeros.
        rest = b'\n'.join(lines[self.at:])
        expect((b'%d\n' % (self.at + 1)).startswith(rest.split(b'\0')[0]), f'{self.name}, after {self.at}: {rest[:50]}')
        if rest:
            with open(self.name, 'rb+') as file:
                file.truncate(len(data) - len(rest))
                os.fsync(file.fileno())

    def step(self):
        self.rewrite(self.name, b'head' + b' %d' % random.randrange(1000) * random.choice([1, 50, 2000]) + b'\n')

    def beside(self):
        log = os.open(self.name, os.O_WRONLY | os.O_APPEND)
        while True:
            self.at += 1
            os.write(log, b'%d\n' % self.at)
            if sometimes():
                os.fdatasync(log)
                tell('promise', self.name, self.at)
            time.sleep(random.random() / 50)


def by_truncating(name, head):
    write(name, head + read(name).split(b'\n', 1)[1], sometimes())


def by_renaming(name, head):
    """As a careful program does it, but for syncing the folder."""
    write(f'{name}.tmp', head + read(name).split(b'\n', 1)[1], sync=True)
    os.rename(f'{name}.tmp', name)


def by_editing(name, head):
    write(f'{name}@line/1', head, sometimes())


class Database:
    def create(self):
        with sqlite3.connect('db') as db:
            db.executescript('pragma journal_mode = wal; create table numbers (n integer primary key, filling)')
        db.close()

    def check(self, since):
        db = sqlite3.connect('db')
        expect(db.execute('pragma integrity_check').fetchall() == [('ok',)], 'the database is damaged')
        self.at = at_least('db', db.execute('select count(*) from numbers').fetchone()[0])
        db.close()

    def step(self):
        db = sqlite3.connect('db', isolation_level=None)
        db.execute('pragma synchronous = full')
        for _ in range(5):
            self.at += 1
            db.execute('insert into numbers values (?, randomblob(500))', [self.at])
            tell('promise', 'db', self.at)
        db.close()


class Publishing:
    """A value, and then a counter, go up by one."""
    VALUE, COUNTER = '.livefs/values/value', '.livefs/counters/steps_total'

    def create(self):
        write(self.VALUE, content(0, 'n'))
        write(self.COUNTER, b'0\n', mode='ab')
        time.sleep(SETTLES)

    def check(self, since):
        self.at = at_least('counter', int(read(self.COUNTER)))
        value = generation_of('the value', read(self.VALUE))
        expect(value - self.at in (0, 1), f'the value is {value}, and the counter {self.at}')

    def step(self):
        for _ in range(random.randint(1, 4)):
            self.at += 1
            write(self.VALUE, content(self.at, 'n'))
            write(self.COUNTER, b'1\n', mode='ab')
        threading.Timer(SETTLES, tell, ['promise', 'counter', self.at]).start()
        time.sleep(random.random() / 2)


JOBS = {
    'swap': Rewrites('deep/swap.json'),
    'copy-back': Rewrites('deep/linked.json', 'link'),
    'unsynced': Unsynced('quiet/unsynced.json'),
    'undo': Undo('undo.json'),
    'deletions': Deletions(),
    'append-swap': Appends('logs/swap.json', by_truncating),
    'append-copy-back': Appends('logs/linked.json', by_truncating, 'logs/link'),
    'append-rename': Appends('logs/renamed', by_renaming),
    'append-edit': Appends('logs/edited', by_editing),
    'database': Database(),
    'publish': Publishing(),
}


def reporting(action, *args):
    try:
        action(*args)
    except AssertionError as error:
        tell('fault', str(error))
    except Exception:
        tell('fault', traceback.format_exc())


def repeat(job):
    while True:
        job.step()
        tell('stepped')
        time.sleep(random.random() / 50)


def check_mount():
    for line in read(LOG).decode().splitlines():
        entry = json.loads(line)
        if entry['msg'].startswith(('finished a rewrite that was cut short', "a crash cut the state's last")):
            tell('recovered')
        else:
            expect(entry['level'] <= INFO, f'the log has {line}')
    found = subprocess.getoutput('find /run/beneath -path "*/.livefs/history" -prune -o -name ".livefs-*" -print')
    expect(not found, f'left behind: {found}')


def mount_and_check(order, device):
    promised.update(order['promised'])
    subprocess.run(['mount', *order['mount'].split(), device, '/srv'], check=True)
    os.mkdir('/run/beneath')
    subprocess.run(['mount', '--bind', '/srv', '/run/beneath'], check=True)
    os.makedirs(FOLDER, exist_ok=True)
    tell('mounting')
    livefs('protect', {'folder': FOLDER, 'daemon': True, 'atomic': ['*.json'], 'history': '32M', 'log-file': LOG})
    os.chdir(FOLDER)
    if order['fresh']:
        for folder in 'deep', 'quiet', 'logs':
            os.mkdir(folder)
        for job in JOBS.values():
            job.create()
        os.sync()
    for name in order['check']:
        reporting(JOBS[name].check, order['checked'])
    reporting(check_mount)
    tell('checked')


def next_order():
    return json.loads(open(3, closefd=False).readline())


def wait_until_idle():
    before, idle = -1, -1
    while idle - before < 0.9 or before < 0:
        time.sleep(1)
        before, idle = idle, float(read('/proc/uptime').split()[1])


def in_guest():
    # These are refused, and have the command's code compiled.
    livefs('protect', {'folder': FOLDER, 'history': 'x'}, may_fail=True)
    livefs('undo', '/run/nothing', may_fail=True)
    wait_until_idle()
    tell('ready', list(JOBS))
    order = next_order()
    time.clock_settime(time.CLOCK_REALTIME, order['time'])
    mount_and_check(order, '/dev/vdd')
    if order.get('rests'):
        for job in JOBS.values():
            job.step()
        os.sync()
        tell('resting')
        order = next_order()
        tell('checked')
    for name in order['jobs']:
        for action in [lambda: repeat(JOBS[name]), *filter(None, [getattr(JOBS[name], 'beside', None)])]:
            if os.fork() == 0:
                random.seed(f'{order["seed"]} {name}')
                reporting(action)
                os._exit(0)
    time.sleep(3600)


def on_host(image, order):
    """In namespaces of its own, which end with it."""
    subprocess.run(['mount', '-t', 'tmpfs', 'tmpfs', '/run'], check=True)
    mount_and_check(json.loads(order), image)


if __name__ == '__main__':
    if sys.argv[1:]:
        os.dup2(1, 3)
    command_lock = multiprocessing.Lock()
    command = subprocess.Popen(['node', f'{sys.path[0]}/preloaded.js'], stdin=-1, stdout=-1, text=True)
    reporting(on_host if sys.argv[1:] else in_guest, *sys.argv[1:])

"""Several processes that each do as they are told, in two folders alike.

Reads a JSON list of steps [process, operation, arguments...] from each line of its input, plays it
in a fresh subfolder of the mount and of the plain folder on its command line, and prints the results for each.
"""
import ctypes, errno, fcntl, hashlib, json, mmap, os, struct, sys, tempfile

from carry_model import Model

CLOSED = 1 << 30
FLOCK = 'hhqqi4x'
TYPES = {'read': fcntl.F_RDLCK, 'write': fcntl.F_WRLCK, 'unlock': fcntl.F_UNLCK}
FLOCKS = {'read': fcntl.LOCK_SH, 'write': fcntl.LOCK_EX, 'unlock': fcntl.LOCK_UN}
libc = ctypes.CDLL(None, use_errno=True)


def digest(data):
    return [len(data), hashlib.md5(data).hexdigest()]


def describe(info):
    return [info.st_mode, info.st_nlink, info.st_size if info.st_mode >> 12 == 8 else 0]


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), '')


class Agent:
    def __init__(self):
        self.fds = {}

    def fd(self, slot):
        return self.fds.get(slot, CLOSED)

    def enter(self, folder):
        for slot in list(self.fds):
            self.close(slot)
        os.chdir(folder)

    def open(self, slot, name, flags):
        if slot in self.fds:
            self.close(slot)
        self.fds[slot] = os.open(name, sum(getattr(os, 'O_' + flag) for flag in flags.split()), 0o644)

    def close(self, slot):
        os.close(self.fds.pop(slot, CLOSED))

    def write(self, slot, offset, size, byte):
        return os.pwrite(self.fd(slot), bytes([byte]) * size, offset)

    def read(self, slot, offset, size):
        return digest(os.pread(self.fd(slot), size, offset))

    def map(self, slot, offset, byte):
        size = os.fstat(self.fd(slot)).st_size
        if size:
            with mmap.mmap(self.fd(slot), size) as memory:
                memory[offset % size] = byte
                memory.flush()
                return digest(memory[:])

    def punch(self, slot, offset, size):
        checked(libc.fallocate(self.fd(slot), 3, ctypes.c_long(offset), ctypes.c_long(size)))

    def allocate(self, slot, offset, size):
        checked(libc.fallocate(self.fd(slot), 0, ctypes.c_long(offset), ctypes.c_long(size)))

    def ftruncate(self, slot, size):
        os.ftruncate(self.fd(slot), size)

    def fsync(self, slot):
        os.fsync(self.fd(slot))

    def fstat(self, slot):
        return describe(os.fstat(self.fd(slot)))

    def lock(self, slot, kind, start, length):
        fcntl.fcntl(self.fd(slot), fcntl.F_SETLK, struct.pack(FLOCK, TYPES[kind], 0, start, length, 0))

    def getlk(self, slot, kind, start, length):
        asked = struct.pack(FLOCK, TYPES[kind], 0, start, length, 0)
        found = struct.unpack(FLOCK, fcntl.fcntl(self.fd(slot), fcntl.F_GETLK, asked))
        return None if found[0] == fcntl.F_UNLCK else found

    def flock(self, slot, kind):
        fcntl.flock(self.fd(slot), FLOCKS[kind] | fcntl.LOCK_NB)

    def exchange(self, a, b):
        checked(libc.renameat2(-100, a.encode(), -100, b.encode(), 2))

    def stat(self, name):
        return describe(os.lstat(name))

    def cat(self, name):
        with open(name, 'rb') as file:
            return digest(file.read())

    def tree(self):
        paths = sorted(os.path.join(top, name) for top, folders, files in os.walk('.') for name in folders + files)
        return [[path, self.stat(path), self.cat(path) if os.path.isfile(path) else None] for path in paths]

    def do(self, operation, *args):
        try:
            return (getattr(self, operation, None) or getattr(os, operation))(*args)
        except OSError as error:
            return errno.errorcode[error.errno]


def spawn(kind=Agent):
    orders, answers = os.pipe(), os.pipe()
    if os.fork() == 0:
        os.close(orders[1])
        agent = kind()
        for line in os.fdopen(orders[0]):
            os.write(answers[1], json.dumps(agent.do(*json.loads(line))).encode() + b'\n')
        os._exit(0)
    os.close(answers[1])
    replies = os.fdopen(answers[0])

    def tell(*step):
        os.write(orders[1], json.dumps(step).encode() + b'\n')
        return json.loads(replies.readline())

    return tell


def play(agents, top, steps, left_out, modelled=False):
    """Skips the steps whose numbers are `left_out`. A model adds those at which the folders may differ."""
    folder, results = tempfile.mkdtemp(dir=top), []
    model = Model(folder) if modelled else None
    for tell in agents:
        tell('enter', folder)
    for number, (who, *step) in enumerate(steps):
        if model and model.may_differ(who, *step):
            left_out.add(number)
        results.append('RACE' if number in left_out else agents[who](*step))
        if model and number not in left_out:
            model.played(results[-1], who, *step)
    if model:
        model.close()
    return results


if __name__ == '__main__':
    agents = [spawn() for _ in range(3)]
    for line in sys.stdin:
        steps, left_out = json.loads(line), set()
        plain = play(agents, sys.argv[2], steps, left_out, '--model' in sys.argv)
        print(json.dumps([play(agents, sys.argv[1], steps, left_out), plain]), flush=True)

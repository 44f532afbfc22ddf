"""Plays lists of steps [actor, operation, argument] on a new file each. An actor is a process with one descriptor."""


class Actor:
    def __init__(self, name):
        self.name, self.fd = name, None

    def open(self, flags):
        self.fd = os.open(self.name, sum(getattr(os, 'O_' + flag) for flag in flags.split()))

    def close(self):
        os.close(self.fd)

    def write(self, text):
        os.write(self.fd, text.encode())

    def poke(self, text):
        os.pwrite(self.fd, text.encode(), 0)

    def store(self, text):
        with mmap.mmap(self.fd, 1) as page:
            page[0] = ord(text)
            page.flush()

    def map(self):
        self.pages = mmap.mmap(self.fd, 0, prot=mmap.PROT_READ)

    def look(self):
        return self.pages[:].decode()

    def unmap(self):
        self.pages.close()

    def fsync(self):
        os.fsync(self.fd)

    def lock(self):
        fcntl.flock(self.fd, fcntl.LOCK_SH)

    def unlock(self):
        fcntl.flock(self.fd, fcntl.LOCK_UN)

    def read(self):
        return os.pread(self.fd, 9999, 0).decode()

    def cat(self):
        return read(self.name)

    def disk(self):
        read(self.name)
        return read(SRC + '/' + self.name)


def start(name):
    orders, answers = os.pipe(), os.pipe()

    def obey():
        actor = Actor(name)
        for line in os.fdopen(orders[0]):
            operation, *args = json.loads(line)
            os.write(answers[1], json.dumps(getattr(actor, operation)(*args)).encode() + b'\n')
    pid = fork(obey)
    os.close(orders[0])
    os.close(answers[1])
    return pid, os.fdopen(orders[1], 'w', 1), os.fdopen(answers[0])


def kill(pid, orders, answers):
    os.kill(pid, 9)
    os.waitpid(pid, 0)
    orders.close()
    answers.close()


for number, line in enumerate(sys.stdin):
    (linked, steps), name, actors, results = json.loads(line), 'f%d' % number, {}, []
    write(name, 'old,')
    if linked:
        os.link(name, name + '.link')
    for who, *step in steps:
        if who not in actors:
            actors[who] = start(name)
        if step == ['kill']:
            results.append(kill(*actors.pop(who)))
        else:
            actors[who][1].write(json.dumps(step) + '\n')
            results.append(json.loads(actors[who][2].readline()))
    for actor in actors.values():
        kill(*actor)
    out(results)

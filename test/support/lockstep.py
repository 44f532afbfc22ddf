"""Plays many lists of steps side by side on two mounts, and keeps restarting the server of the first.

Reads [lists, rounds] as JSON, and prints the results of each list on each mount. A step is as in agent.py.
"""
import fcntl, json, os, random, signal, subprocess, sys, time

from agent import Agent, spawn


class Typist(Agent):
    """Works with short texts, at the descriptor's own position."""

    def open(self, slot, name, flags):
        super().open(slot, self.path(name), flags + ' NONBLOCK')
        # A log's rewrite may be staged for half a second, and no result is to depend on the clock.
        if name.endswith('.log') and 'TRUNC' in flags:
            self.fsync(slot)

    def path(self, name):
        return name.replace('$', '../.livefs/').replace('#', self.label)

    def enter(self, folder):
        self.label = os.path.basename(folder)
        super().enter(folder)

    def put(self, slot, text):
        return os.write(self.fd(slot), text.encode())

    def get(self, slot, size):
        # A commit follows its close by a moment. A look at the name waits for it, and an older handle does not.
        if fcntl.fcntl(self.fd(slot), fcntl.F_GETFL) & os.O_RDWR:
            os.path.exists(os.readlink('/proc/self/fd/%d' % self.fd(slot)))
        return os.read(self.fd(slot), size).decode()

    def rewind(self, slot):
        os.lseek(self.fd(slot), 0, os.SEEK_SET)

    def cat(self, name):
        self.open('own', name, 'RDONLY')
        try:
            return ''.join(iter(lambda: self.get('own', 9999), ''))
        finally:
            self.close('own')

    def echo(self, name, flags, text):
        self.open('own', name, flags)
        try:
            self.put('own', text)
        finally:
            self.close('own')

    def unlink(self, name):
        os.unlink(self.path(name))

    def rename(self, name, to):
        os.rename(self.path(name), self.path(to))

    def versions(self, name):
        return [[version['event'], self.cat('%s@history/%d' % (name, version['version']))]
                for version in json.loads(self.cat(name + '@history/index.json'))]

    def pid(self):
        return os.getpid()


class Game:
    def __init__(self, folder):
        os.mkdir(folder)
        self.folder, self.agents, self.results = folder, {}, []

    def play(self, who, *step):
        if who not in self.agents:
            self.agents[who] = spawn(Typist)
            self.agents[who]('enter', self.folder)
        self.results.append(self.kill(who) if step == ('kill',) else self.agents[who](*step))

    def kill(self, who):
        pid = self.agents.pop(who)('pid')
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def restart(top, how):
    def server():
        with open(top + '/.livefs/self/status.json') as status:
            return json.load(status)['pid']

    if how == 'reload':
        return subprocess.run(['livefs', 'reload', top], check=True)
    pid = server()
    os.kill(pid, signal.SIGKILL)
    while server() == pid:
        time.sleep(0.005)


lists, rounds = json.load(sys.stdin)
tables = [[Game('%s/g%d' % (top, number)) for top in sys.argv[1:]] for number in range(len(lists))]
pace = random.Random(1)
for left in range(rounds, -1, -1):
    for steps, games in zip(lists, tables):
        for _ in range(pace.randint(0, 2 * len(steps) // (left + 1)) if left else len(steps)):
            step = steps.pop(0)
            for game in games:
                game.play(*step)
    if left:
        restart(sys.argv[1], 'reload' if left % 4 == 0 else 'kill')
        # A new server counts the two seconds for a replacement's second step afresh, so let them pass on both.
        time.sleep(2.4)
print(json.dumps([[game.results for game in games] for games in tables]))
for games in tables:
    for game in games:
        for who in list(game.agents):
            game.kill(who)

import t from 'tap';
import { mounted } from '../support/mount.js';
import { kept } from '../support/restart.js';
import { eventually } from '../support/run.js';

t.test('locks meet those on the source, in both directions', async (t) => {
  const w = await mounted(t);
  const found = await w.py(`
    write('f', 'x' * 100)
    def from_child(path, action):
        r, w = os.pipe(); join([fork(lambda: os.write(w, json.dumps(action(open(path, 'r+'))).encode()))]); return json.loads(os.read(r, 999))
    def tries(f): return [code(fcntl.lockf, f, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, at) for at in (9, 10, 15, 19, 20)] + [code(fcntl.flock, f, kind | fcntl.LOCK_NB) for kind in (fcntl.LOCK_SH, fcntl.LOCK_EX)]
    def getlk(f): return struct.unpack('hhqqi4x', fcntl.fcntl(f, fcntl.F_GETLK, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, 0, 0, 0)))[2:]
    found = []
    for mine, theirs in [('f', SRC + '/f'), (SRC + '/f', 'f')]:
        with open(mine, 'r+') as f:
            fcntl.lockf(f, fcntl.LOCK_EX, 10, 10); fcntl.lockf(f, fcntl.LOCK_UN, 1, 15); fcntl.flock(f, fcntl.LOCK_SH)
            found.append(from_child(theirs, tries)); holder = from_child('f', getlk); assert holder == [10, 5, os.getpid()], holder
        report('locks'); assert set(from_child(theirs, tries)) == {'ok'}
    out(found)`);
  const expected = ['ok', 'EAGAIN', 'ok', 'EAGAIN', 'ok', 'ok', 'EAGAIN'];
  t.same(found, [expected, expected]);
});

t.test('blocking locks', async (t) => {
  const w = await mounted(t);
  w.put('f', '');
  const holder = w.bg('exec 9< f; flock 9; echo ready; exec sleep 60');
  await holder.shows('ready');
  const [first, second] = [w.bg('exec flock f true'), w.bg('exec flock f echo got')];
  await eventually(async () => (await w.metric('livefs_waiters{kind="lock"}')) === 2);
  t.same(
    (await w.report('locks')).map(({ kind, state, range }) => `${kind} ${state} ${range}`),
    ['flock held 0-EOF', 'flock waiting 0-EOF', 'flock waiting 0-EOF'],
  );
  t.equal((await w.try('flock -w 0.1 f true')).status, 1, 'a timeout ends a wait');
  t.equal((await first.kill('SIGINT')).signal, 'SIGINT', 'so does Ctrl-C');
  await holder.kill();
  t.equal((await second.done).stdout, 'got\n');

  const found = await w.py(`
    f = open('f', 'r+'); fcntl.lockf(f, fcntl.LOCK_EX, 1, 0)
    child = fork(lambda: (fcntl.lockf(f, fcntl.LOCK_EX, 1, 1), fcntl.lockf(f, fcntl.LOCK_EX, 1, 0)))
    until(lambda: any(row['state'] == 'waiting' for row in report('locks')))
    deadlock = code(fcntl.lockf, f, fcntl.LOCK_EX, 1, 1); f.close(); join([child])
    a, b = open('f', 'r+'), open('f', 'r+'); ofd = lambda f: code(fcntl.fcntl, f, fcntl.F_OFD_SETLK, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, 0, 0, 0))
    results = [ofd(a), ofd(b), read('f'), ofd(b), a.close(), ofd(b)]
    out([deadlock.replace('EDEADLOCK', 'EDEADLK'), results])`);
  t.same(
    found,
    ['EDEADLK', ['ok', 'EAGAIN', '', 'EAGAIN', null, 'ok']],
    'deadlocks are found, and an OFD lock goes with its open file',
  );
});

t.test('--mandatory-locks binds programs that never asked', async (t) => {
  const w = await mounted(t, { args: ['--mandatory-locks', '*.db'] });
  const found = await w.py(`
    def others(name):
        r, w = os.pipe()
        def tries():
            fd = os.open(name, os.O_RDWR)
            os.write(w, ' '.join([code(os.pread, fd, 2, 0), code(os.pwrite, fd, b'x', 0), code(os.pread, fd, 2, 4), code(os.pwrite, fd, b'x', 5), code(os.truncate, name, 5),
                code(lambda: open(name, 'w').write('0123456789')), code(read, name + '@line/1'), code(write, name, '!', 'a')]).encode())
        join([fork(tries)]); return os.read(r, 999).decode()
    found = []
    for name, lock in [('f.db', lambda f: fcntl.lockf(f, fcntl.LOCK_EX, 2, 5)), ('f.db', lambda f: fcntl.lockf(f, fcntl.LOCK_SH, 2, 5)), ('f.db', lambda f: fcntl.flock(f, fcntl.LOCK_EX)), ('f.txt', lambda f: fcntl.flock(f, fcntl.LOCK_EX))]:
        write(name, '0123456789')
        with open(name, 'r+b', buffering=0) as f:
            lock(f); found.append(others(name)); f.read(); os.pwrite(f.fileno(), b'own', 4)
    out(found)`);
  t.same(found, [
    'ok ok EAGAIN EAGAIN EAGAIN EAGAIN EAGAIN ok',
    'ok ok ok EAGAIN EAGAIN EAGAIN ok ok',
    Array(8).fill('EAGAIN').join(' '),
    Array(8).fill('ok').join(' '),
  ]);
  t.match(await w.reasons(), /holds a mandatory fcntl write lock/);
});

t.test('hundreds of ranges split and merge as in a plain folder, on the source and across restarts too', async (t) => {
  const w = await kept(t);
  const [outcomes, plain, through, beneath] = await w.across(`
    TYPES = fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK
    def call(fd, command, kind, start, length):
        return struct.unpack('hhqqi', fcntl.fcntl(fd, command, struct.pack('hhqqi', kind, 0, start, length, 0)))[0]
    def held(path):
        fd = os.open(path, os.O_RDWR)
        return [[call(fd, fcntl.F_OFD_GETLK, kind, at, 1) for kind in TYPES[:2]] for at in range(1000)]
    paths, dice, outcomes = [os.environ['DIR'] + '/plain', 'f'], random.Random(1), [[], []]
    owners = [[os.open(path, os.O_RDWR | os.O_CREAT) for path in paths] for _ in range(3)]
    for step in range(1500):
        if step in (700, 1499): crash()
        lock = dice.choice(TYPES), dice.randrange(1000), dice.choice([1, 1, 1, 2, 3, 30])
        for fd, seen in zip(dice.choice(owners), outcomes): seen.append(code(call, fd, fcntl.F_OFD_SETLK, *lock))
    out([outcomes, *map(held, [*paths, SRC + '/f'])])`);
  t.ok(outcomes[0].includes('EAGAIN'));
  t.strictSame(outcomes[1], outcomes[0]);
  t.strictSame(through, plain);
  t.strictSame(beneath, plain);
  t.equal((await w.report('status')).restarts, 2);
});

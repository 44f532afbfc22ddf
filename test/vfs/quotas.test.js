import fc from 'fast-check';
import t from 'tap';
import { gapsIn, without } from '../../dist/sharing/ranges.js';
import { mounted } from '../support/mount.js';
import { kept } from '../support/restart.js';

const LIMIT = 500;
const limited = ['prlimit', `--nofile=${LIMIT}:${LIMIT}`];

/** `greedy` repeats `take` as a user until it fails, and gives how often it worked and the error. What was taken is kept. */
const USERS = `
    children = []
    def as_user(uid, work):
        answer, tell = os.pipe()
        def child():
            os.setgroups([]); os.setgid(uid); os.setuid(uid)
            os.write(tell, json.dumps(work()).encode()); os.close(1); os.close(2); time.sleep(60)
        children.append(fork(child)); os.close(tell)
        return json.loads(os.read(answer, 9999))
    def greedy(take, uid=60001):
        def work():
            for count in range(100000):
                if (error := code(take, count)) != 'ok': return count, error
        return as_user(uid, work)
    def release():
        while children: os.kill(children[-1], signal.SIGKILL); os.waitpid(children.pop(), 0)
        until(lambda: report('handles') == [])
    def others_can(take): return [as_user(uid, lambda: code(take, f'by{uid}')) for uid in (0, 60002)]
    def opened(path, flags=os.O_RDONLY): return os.open(path, flags, 0o666)
    os.umask(0); os.chmod('.', 0o777); write('f', 'line\\n')
`;

t.test('no user takes all descriptors, however it goes about it', async (t) => {
  const w = await kept(t, { args: ['--allow-other', '--history', '10M'], wrap: limited });
  const found = await w.across(`${USERS}
    def made(name): write(f'own{name}', 'old\\n'); return f'own{name}'
    def locked(name):
        fd = opened(made(name), os.O_RDWR); fcntl.flock(fd, fcntl.LOCK_EX); fcntl.lockf(fd, fcntl.LOCK_EX)
    takes = {
        'files': lambda _: opened('f'), 'folders': lambda _: opened('.'), 'views': lambda _: opened('f@line/1'),
        'followers': lambda _: opened('f@follow'), 'locks': locked,
        'stages': lambda name: os.write(opened(made(name), os.O_WRONLY | os.O_TRUNC), b'new')}
    found = {}
    for kind, take in takes.items():
        found[kind] = [*greedy(take), *others_can(take)]
        if kind == 'files':
            crash()
            found['after a crash'] = as_user(60001, lambda: [code(take, 0) for _ in range(20)][-1])
        release()
    found['again'] = greedy(takes['files'])[0]
    release()
    found['root'] = greedy(takes['files'], 0)[0]
    release()
    out(found)`);
  for (const kind of ['files', 'folders', 'views', 'followers', 'locks', 'stages']) {
    const [count, error, ...others] = found[kind];
    t.ok(count > LIMIT / 8 && count < LIMIT * 0.66, `${count} ${kind}`);
    t.match([error, ...others], [/^(EMFILE|ENOLCK)$/, 'ok', 'ok']);
  }
  t.ok(Math.min(found.files[0], found.again) > LIMIT * 0.55, 'a lone user has most of them, and has them back');
  t.equal(found['after a crash'], 'EMFILE');
  t.ok(found.root > LIMIT - 100, `root has ${found.root}`);
  t.match(await w.reasons(), /user 60001 has used its share, \d+ of 500 open files/);
});

t.test('nor all memory, nor all the room for publications', async (t) => {
  const args = ['--allow-other', '--max-files', '160', '--max-total-size', '16M', '--max-series', '1600'];
  const w = await mounted(t, { args });
  const found = await w.py(`${USERS}
    MiB = b'x' * (1 << 20)
    def edit(_):
        fd = opened('f@line/1', os.O_WRONLY)
        for _ in range(8): os.write(fd, MiB)
    def snapshot(name): write(f'.livefs/values/.v{os.getuid()}', 'x' * (2 << 20)); opened(f'.livefs/values/.v{os.getuid()}')
    def removed(name):
        write(f'.livefs/streams/s{name}', 'x' * 999999 + '\\n'); opened(f'.livefs/streams/s{name}'); os.unlink(f'.livefs/streams/s{name}')
    takes = {
        'edits': edit, 'snapshots': snapshot, 'removed': removed,
        'drafts': lambda name: os.write(opened(f'.livefs/values/d{name}', os.O_WRONLY | os.O_CREAT), MiB),
        'bytes': lambda name: write(f'.livefs/values/.b{name}', 'x' * len(MiB)),
        'series': lambda name: write(f'.livefs/textfile/{name}.prom', ''.join(f'm{name}_{n} 1\\n' for n in range(100))),
        'files': lambda name: os.mkdir(f'.livefs/counters/{name}')}
    found = {}
    for kind, take in takes.items():
        found[kind] = [*greedy(take), *others_can(take)]
        release()
        subprocess.run('rm -rf .livefs/values/.[bv]* .livefs/textfile/*', shell=True, check=True)
    out(found)`);
  const between = { edits: [40, 42], snapshots: [160, 170], series: [10, 10], files: [95, 105] };
  for (const [kind, [count, error, ...others]] of Object.entries(found)) {
    const [least, most] = between[kind] ?? [4, 10];
    t.ok(count >= least && count <= most, `${count} ${kind}`);
    t.strictSame([error, ...others], [['edits', 'snapshots'].includes(kind) ? 'ENOMEM' : 'ENOSPC', 'ok', 'ok'], kind);
  }
});

t.test('an unlock frees on the source just what nobody holds', async (t) => {
  const span = fc.tuple(fc.bigInt(0n, 20n), fc.bigInt(0n, 8n)).map(([start, more]) => ({ start, end: start + more }));
  const text = (spans) => spans.map(({ start, end }) => `${start}-${end}`).join();
  const property = fc.property(
    span,
    fc.array(span),
    (one, held) => text(gapsIn(one, held)) === text(held.reduce(without, [one])),
  );
  t.doesNotThrow(() => fc.assert(property, { seed: 23, numRuns: 1000 }));
});

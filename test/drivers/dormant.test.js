// More files than the server keeps awake. Those that sleep must still be the same files to the kernel.
import fc from 'fast-check';
import t from 'tap';
import { Places } from '../../dist/drivers/kernel/places.js';
import { kept } from '../support/restart.js';

t.setTimeout(300_000);

t.test('idle files keep their watches, descriptors and names, also across restarts', async (t) => {
  const w = await kept(t);
  const found = await w.across(`
    import ctypes, select, socket
    libc = ctypes.CDLL(None)
    rounds = range(3)
    os.mkdir('a'); os.mkdir('b')
    def watch(name):
        fd = libc.inotify_init(); assert libc.inotify_add_watch(fd, name.encode(), 2) > 0
        return fd
    def heard(fd):
        return bool(select.select([fd], [], [], 20)[0])
    def prepare(n):
        for name in 'watched', 'edited', 'held', 'moved', 'gone': write('a/%s%d' % (name, n), name + '\\n')
        os.mkfifo('a/pipe%d' % n)
        listener = socket.socket(socket.AF_UNIX); listener.bind('a/socket%d' % n); listener.listen()
        held = [os.open('a/%s%d' % (name, n), os.O_PATH) for name in ['held', 'moved', 'gone']]
        os.rename('a/moved%d' % n, 'b/moved%d' % n)
        return watch('a/watched%d' % n), watch('a/edited%d' % n), os.open('a/pipe%d' % n, os.O_RDWR), listener, held
    def check(n, watched, edited, pipe, listener, held):
        write('a/watched%d' % n, 'more', 'a'); write('a/edited%d@line/1' % n, 'new\\n'); write('a/pipe%d' % n, 'through')
        socket.socket(socket.AF_UNIX).connect('a/socket%d' % n)
        os.unlink('a/gone%d' % n)
        return [heard(watched), heard(edited), heard(pipe), read('/proc/self/fd/%d' % held[0]), os.fstat(held[1]).st_size,
                os.fstat(held[2]).st_nlink, os.path.basename(os.readlink('/proc/self/fd/%d' % held[0]))]
    prepared = [prepare(n) for n in rounds]

    for folder in range(28):
        os.mkdir('%s/many%d' % (SRC, folder))
        for n in range(1000): os.mknod('%s/many%d/%d' % (SRC, folder, n))
    count = lambda: len(subprocess.check_output(['find', '.', '-path', './many*', '-type', 'f', '-size', '0']).split())
    counts = [count()]
    until(lambda: report('status').get('dormant', 0) > 3000)
    seen = [check(0, *prepared[0])]
    crash(); counts.append(report('status')['dormant'] > 3000); seen.append(check(1, *prepared[1]))
    reload(); seen.append(check(2, *prepared[2]))
    counts.append(count())
    out([counts, seen])`);
  t.same(found, [[28_000, true, 28_000], [0, 1, 2].map((n) => [true, true, true, 'held\n', 6, 0, `held${n}`])]);
});

t.test('idle files go to sleep before a reload, also where nothing else is asked meanwhile', async (t) => {
  const w = await kept(t);
  const found = await w.across(`
    for n in range(300): write('%s/%d' % (SRC, n), 'x' * n)
    held = [os.open(str(n), os.O_PATH) for n in range(300)]
    time.sleep(1.5); reload()
    out([report('status').get('dormant'), [os.fstat(fd).st_size for fd in held] == list(range(300))])`);
  t.same(found, [300, true]);
});

t.test('the index of sleeping inodes finds what it was given, and nothing that was taken out', async (t) => {
  const keys = fc.oneof(
    fc.nat(300),
    fc.nat(300).map((high) => high * 2 ** 32),
    fc.maxSafeNat(),
  );
  const steps = fc.array(fc.record({ key: keys, victim: fc.option(fc.nat(), { freq: 2 }) }), {
    maxLength: 600,
    size: 'max',
  });
  const wrong = fc.check(
    fc.property(steps, (all) => {
      const [places, kept, gone] = [new Places(), [], []];
      const has = ([key, place]) => places.find(key, (each) => each === place) === place;
      const agrees = () => places.size === kept.length && kept.every(has) && !gone.some(has);
      const remove = (at) => places.delete(...gone[gone.push(...kept.splice(at, 1)) - 1]);
      for (const [place, { key, victim }] of all.entries()) {
        places.add(...kept[kept.push([key, place]) - 1]);
        if (victim !== null) remove(victim % kept.length);
      }
      for (let count = 0; kept.length > 0; remove(kept.length >> 1)) if (count++ % 20 === 0 && !agrees()) return false;
      return agrees();
    }),
    { seed: 1, numRuns: 60 },
  );
  t.equal(wrong.counterexample, null);
});

import t from 'tap';
import { KERNEL_MODES, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';
import { sized } from '../support/size.js';

const SETS = ['none', 'r', 'w', 'd', 'rw', 'rd', 'wd', 'rwd'];
const ACCESSES = ['r', 'w', 'rw'];

// The valid pairs of calls, from the table in Microsoft's "Creating and Opening Files": for each
// access and share set of a first CreateFile, those of a second one that succeeds. A first call that
// shares neither reading nor writing has no row. FILE_SHARE_DELETE plays no part between two opens.
const WINDOWS = {
  'r/r': ['r/r', 'r/rw'],
  'r/w': ['w/r', 'w/rw'],
  'r/rw': ['r/r', 'r/rw', 'w/r', 'w/rw', 'rw/r', 'rw/rw'],
  'w/r': ['r/w', 'r/rw'],
  'w/w': ['w/w', 'w/rw'],
  'w/rw': ['r/w', 'r/rw', 'w/w', 'w/rw', 'rw/w', 'rw/rw'],
  'rw/r': ['r/rw'],
  'rw/w': ['w/rw'],
  'rw/rw': ['r/rw', 'w/rw', 'rw/rw'],
};
const windowsAllows = (first, second) => WINDOWS[first.replace('d', '')]?.includes(second.replace('d', '')) ?? false;

t.test('the whole matrix follows Windows', async (t) => {
  const w = await mounted(t);
  const opens = ACCESSES.flatMap((access) => SETS.map((set) => `${access}/${set}`));
  const found = await w.py(`
    FLAGS = {'r': os.O_RDONLY, 'w': os.O_WRONLY, 'rw': os.O_RDWR}
    def opened(how): return os.open('f@share/' + how.split('/')[1], FLAGS[how.split('/')[0]])
    opens, found = ${JSON.stringify(opens)}, {}
    for first in opens:
        write('f', 'content'); write('other', ''); holder = opened(first)
        row = found[first] = {second: code(lambda: os.close(opened(second))) for second in opens}
        row['truncate'] = code(os.truncate, 'f', 1)
        row['rename'] = code(lambda: (os.rename('f', 'g'), os.rename('g', 'f')))
        os.link('f', 'link'); row['unlink'] = code(os.unlink, 'link')
        row['rename over'] = code(os.rename, 'other', 'f')
        os.close(holder)
        if os.path.exists('link'): os.unlink('link')
    out(found)`);
  const verdict = (allowed) => (allowed ? 'ok' : 'EBUSY');
  for (const first of opens) {
    const shared = first.split('/')[1];
    const deleting = verdict(shared.includes('d'));
    const expected = Object.fromEntries(opens.map((second) => [second, verdict(windowsAllows(first, second))]));
    t.strictSame(
      found[first],
      {
        ...expected,
        truncate: verdict(shared.includes('w')),
        rename: deleting,
        unlink: deleting,
        'rename over': deleting,
      },
      first,
    );
  }
});

t.test('the five rule modes', async (t) => {
  const modes = ['open', 'no-delete', 'single-writer', 'rw-lock', 'exclusive'];
  const w = await mounted(t, {
    args: [
      '--share',
      '*=exclusive',
      ...modes.flatMap((mode) => ['--share', `${mode}=${mode}`]),
      '--share',
      'top/a=b=open',
    ],
  });
  const found = await w.py(`
    os.makedirs('deep/top'); os.mkdir('top')
    def allowed(name, flags):
        write(name, ''); holder = os.open(name, flags)
        tries = zip('rwd', [lambda: read(name), lambda: write(name, '', 'a'), lambda: os.unlink(name)])
        found = ''.join(letter for letter, action in tries if code(action) == 'ok')
        os.close(holder); return found
    out([[allowed(name, flags) for flags in (os.O_RDONLY, os.O_WRONLY)] for name in ['deep/' + m for m in ${JSON.stringify(modes)}] + ['top/a=b', 'deep/top/a=b', '.dot', 'line\\nbreak']])`);
  t.same(found, [
    ['rwd', 'rwd'],
    ['rw', 'rw'],
    ['rwd', 'r'],
    ['r', ''],
    ['', ''],
    ['rwd', 'rwd'],
    ['', ''],
    ['', ''],
    ['', ''],
  ]);
});

t.test('a refusal changes nothing, names the holder, and has no way round', async (t) => {
  const w = await mounted(t, { args: ['--share', '*.db=exclusive', '--share', '*.txt=no-delete'] });
  await w.sh('echo whole > f.db; ln f.db alias; ln -s f.db soft');
  const holder = w.bg('exec < f.db; echo ready; exec sleep 60');
  await eventually(async () => (await w.report('locks'))[0]?.command === 'sleep');
  t.match((await w.try('echo x > f.db')).stderr, /busy/);
  t.match(await w.reasons(), `pid ${holder.pid} (sleep) holds it`);
  const ways = [
    'alias',
    'soft',
    'f.db@share/rwd',
    'f.db@line/1',
    'alias@line/count',
    'f.db@part/1of1',
    'f.db@drain',
    'f.db@follow',
  ];
  t.same(
    await w.py(
      `out([code(read, way) for way in ${JSON.stringify(ways)}] + [code(write, 'alias@line/1', 'x'), code(os.unlink, 'f.db@line/1')])`,
    ),
    Array(10).fill('EBUSY'),
  );
  t.match(JSON.parse(await w.sh('livefs locks $MNT --json')), [
    { path: /f\.db|alias/, kind: 'share', state: 'held', access: 'r', share: 'none', pid: holder.pid },
  ]);
  t.equal(await w.sh(`livefs locks $MNT | awk 'NR > 1 { print $2, $7, $8 }'`), `share ${holder.pid} sleep\n`);
  t.match(await w.report('handles'), [{ access: 'r', pid: holder.pid, command: 'sleep' }]);
  t.ok((await w.metric('livefs_conflicts_total{kind="share"}')) >= 11);
  await holder.kill();
  t.equal(await w.sh('cat f.db'), 'whole\n', 'a killed holder frees the file');
  t.match((await w.try('exec 3< alias; cat alias')).stderr, /busy/, 'the rule of one name holds for the others');
  t.match(
    (await w.try('echo a > n; exec 3< n@share/rd; mv n m; echo b > m')).stderr,
    /busy/,
    'the check follows a rename',
  );
  t.match(
    await w.try('echo a > k.txt; exec 3< k.txt; echo b > k.txt; cat k.txt; rm k.txt'),
    { stdout: 'b\n', stderr: /busy/ },
    'and a rewrite',
  );
  t.equal(
    (await w.try('rm alias; sort f.db > f.db; cat f.db')).stdout,
    'whole\n',
    'a filter that could not read its file does not empty it',
  );
});

for (const driver of sized(KERNEL_MODES, ['kernel'])) {
  t.test(`eight processes count to 4,000, ${driver}`, async (t) => {
    const w = await mounted(t, { driver, args: ['--share', 'shared=exclusive', '--share-wait', '30s'] });
    const counts = await w.py(`
      def count(path, lock):
          for _ in range(500):
              fd = os.open(path, os.O_RDWR); lock(fd)
              os.pwrite(fd, b'%d' % (int(os.read(fd, 20)) + 1), 0); os.close(fd)
      def total(name, lock, folders):
          write(name, '0'); join([fork(count, folder + '/' + name, lock) for folder in folders]); return read(SRC + '/' + name)
      flock, lockf = lambda fd: fcntl.flock(fd, fcntl.LOCK_EX), lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX)
      out([total('shared', lambda fd: None, ['.'] * 8), total('flock', flock, ['.'] * 8), total('flock2', flock, ['.', SRC] * 4), total('fcntl', lockf, ['.', SRC] * 4)])`);
    t.same(counts, ['4000', '4000', '4000', '4000']);
    t.equal(
      await w.sh(
        `echo 0 > n; for i in 1 2 3 4; do (for j in $(seq 25); do (flock 9; read n <&9; echo $((n + 1)) > n) 9< n; done) & done; wait; cat n`,
      ),
      '100\n',
      'with > under flock',
    );
  });

  t.test(`close and reopen meets no ghost, ${driver}`, async (t) => {
    const w = await mounted(t, { driver, args: ['--share', '*=exclusive'] });
    w.put('f', Buffer.alloc(1 << 20));
    const found = await w.py(`
      def once(flags):
          fd = os.open('f', flags)
          if flags == os.O_RDONLY: os.pread(fd, 1, 0); os.pread(fd, 1, 4096); os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_WILLNEED)
          os.close(fd)
      out(list({code(once, [os.O_RDONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND][i % 3]) for i in range(5000)}))`);
    t.same(found, ['ok']);
  });
}

t.test('waiting', async (t) => {
  const w = await mounted(t, { args: ['--share', 'f=exclusive', '--share', 'g=rw-lock', '--share-wait', '50s'] });
  await w.sh('touch f g');
  const waiting = (count) => eventually(async () => (await w.metric('livefs_waiters{kind="share"}')) === count);

  const order = await w.py(`
    holder = os.open('f', os.O_RDONLY); pids = []
    for i in range(200):
        pids.append(fork(lambda: (os.close(holder), write('f', '%d ' % i, 'a'))))
        until(lambda: metric('livefs_waiters{kind="share"}') == i + 1)
    listed = subprocess.call('ls -l > /dev/null && touch new && rm new', shell=True)
    refused = [code(os.open, 'f', os.O_RDONLY | os.O_NONBLOCK), code(os.unlink, 'f'), len(report('locks'))]
    os.close(holder); join(pids); out([listed, refused, read('f')])`);
  t.same(
    order,
    [0, ['EBUSY', 'EBUSY', 201], Array.from({ length: 200 }, (_, index) => `${index} `).join('')],
    '200 waiters are served in order, and hold up nothing else',
  );
  t.ok((await w.metric('livefs_wait_seconds_total{kind="share"}')) > 0);

  const holder = w.bg('exec < f; echo ready; exec sleep 60');
  await holder.shows('ready');
  const impatient = w.bg('exec cat f');
  await waiting(1);
  t.equal((await impatient.kill('SIGINT')).signal, 'SIGINT', 'Ctrl-C ends a wait');
  await waiting(0);
  const patient = w.bg('sleep 0.2 & echo done > f');
  await waiting(1);
  await w.sh('sleep 0.4');
  await holder.kill();
  t.match(await patient.done, { status: 0, stderr: /^$/ }, "a child's exit does not");

  const starved = await w.py(
    `
    def reading():
        while not os.path.exists(SRC + '/stop'):
            with open('g'): time.sleep(0.02)
    readers = [fork(reading) for _ in range(6)]; time.sleep(0.1)
    result = code(write, 'g', 'written'); write(SRC + '/stop', ''); join(readers); out(result)`,
    { timeout: 20_000 },
  );
  t.equal(starved, 'ok', 'a stream of readers does not starve a writer');
});

t.test('a wait that runs out is EBUSY', async (t) => {
  const w = await mounted(t, { args: ['--share', 'f=exclusive', '--share-wait', '200ms'] });
  t.same(
    await w.py(`holder = open('f', 'w'); start = time.time(); out([code(read, 'f'), time.time() - start > 0.19])`),
    ['EBUSY', true],
  );
});

import fc from 'fast-check';
import t from 'tap';
import { Ledger } from '../../dist/history/ledger.js';
import { IN_PLACE, killedWriting, smallDisk, withHistory } from '../support/history.js';
import { eventually } from '../support/run.js';

const inPlace = (t, { args = [], ...options } = {}) => withHistory(t, { ...options, args: [...IN_PLACE, ...args] });

t.test('versions for one file, and age', async (t) => {
  const w = await inPlace(t, { args: ['--history-versions', '3', '--history-for', '3s'] });
  t.equal(await w.sh('for n in 1 2 3 4 5 6; do echo $n > f; done; cat f@history/*'), '5\n4\n3\n');
  t.equal(await w.metric('livefs_history_dropped_total{reason="versions"}'), 2);
  await eventually(async () => (await w.metric('livefs_history_dropped_total{reason="age"}')) === 3);
  t.same([await w.versions('f'), await w.stored()], [[], []]);
});

t.test('skipped files leave nothing in the store', async (t) => {
  const w = await withHistory(t, { args: ['--history-skip', '*.key', '--history-skip', '!public.key'] });
  await w.sh(`
    echo secret > a.key; echo secret > a.key; sed -i 1p a.key; ${killedWriting('a.key', 'echo secret')}
    mv a.key a.key~; echo secret > a.key; cp a.key a.key~; rm a.key~
    mv a.key aside; echo secret > a.key; rm aside
    ln a.key alias; echo secret > alias
    echo open > public.key; echo new > public.key; cat public.key@history/1`);
  t.equal((await w.try('grep -rl secret "$SRC/.livefs"')).stdout, '');
  await w.sh('echo secret > draft; echo secret > draft; mv draft b.key');
  t.same(await w.versions('b.key'), []);
  await eventually(async () => (await w.stored()).length === 1);
});

const FLOODS = {
  'one file, again and again': `for n in range(300): write('hot', '%03d' % n * 50000)`,
  'a tree of small files': `
    for n in range(400):
        os.makedirs(f'node_modules/p{n}'); write(f'node_modules/p{n}/index.js', 'a'); write(f'node_modules/p{n}/index.js', 'b')`,
  'small files beside the others': `
    for n in range(400): write(f'file{n}', 'a'); write(f'file{n}', 'b')`,
};
for (const [name, flood] of Object.entries(FLOODS)) {
  t.test(`a flood pushes out only itself: ${name}`, async (t) => {
    const w = await inPlace(t, { size: '1M' });
    const quiet = ['notes', 'tiny', 'docs/a', 'docs/b'];
    await w.py(`
      os.mkdir('docs')
      for name in ${JSON.stringify(quiet)}:
          for text in 'ab': write(name, text * (1 if name == 'tiny' else 40000))
      exec(${JSON.stringify(flood.replaceAll('\n    ', '\n'))})
      write('late', 'a' * 60000); write('late', 'b')
      out(0)`);
    for (const file of [...quiet, 'late']) t.equal((await w.index(file)).length, 1, file);
    await eventually(async () => (await w.storeBytes()) <= 2 ** 20 + 32768);
    t.ok((await w.metric('livefs_history_dropped_total{reason="size"}')) > 100);
  });
}

t.test('a version that is too large is counted and logged, and the overwrite goes on', async (t) => {
  const w = await inPlace(t, { size: '1M' });
  await w.sh('echo 1 > small; echo 2 > small; head -c 2M /dev/zero > big; echo new > big');
  t.same([w.get('big'), await w.versions('big'), await w.versions('small')], ['new\n', [], ['1\n']]);
  t.equal(await w.metric('livefs_history_missed_total{reason="too_large"}'), 1);
  t.match(await w.reasons(), /no version was kept: it is too large/);
  await w.server.shows('no version was kept');
  await w.sh('for n in 1 2 3; do head -c 800K /dev/urandom > most; done');
  t.same([(await w.index('most')).length, await w.versions('small')], [1, ['1\n']], 'over half pushes out its own');
});

t.test('history gives way to a disk that runs low', async (t) => {
  const w = await withHistory(t, { before: smallDisk('20M') });
  const free = async () => Number(await w.sh('df -B1 --output=avail "$SRC" | tail -1'));
  await w.sh('head -c 5M /dev/zero > a.log; : > a.log; echo old > staged');
  t.equal((await w.index('a.log')).length, 1);
  await w.try('cat /dev/zero > "$SRC/huge.log"');
  await eventually(async () => (await free()) > 4e6);
  t.same(await w.versions('a.log'), []);

  await w.try('cat /dev/zero >> huge.log; truncate -s -8K huge.log; seq 100000 > staged');
  t.match(await w.versions('staged'), [/^1\n2\n3\n/], 'output that the disk has no room for is held in memory');
  await w.sh(': > huge.log');
  await eventually(async () => (await free()) > 19e6);
  t.ok((await w.metric('livefs_history_missed_total{reason="disk_low"}')) >= 1);
  await eventually(async () => (await w.sh('echo 1 > b.log; echo 2 > b.log; ls b.log@history')) !== '');
});

t.test('a broken store fails no program', async (t) => {
  const w = await inPlace(t);
  await w.sh('echo 1 > f; echo 2 > f; rm -r "$SRC/.livefs"; echo 3 > f');
  t.same(await w.versions('f'), ['2\n'], 'one that was removed is made again');
  await w.sh('rm -r "$SRC/.livefs/history/1"; touch "$SRC/.livefs/history/1"; echo 4 > f; mv f g; sed -i s/4/5/ g');
  t.equal(await w.sh('cat g; rm g'), '5\n');
  t.equal(await w.metric('livefs_history_missed_total{reason="failed"}'), 2);
});

t.test('the ledger adds up after any changes, and gives up every version in the end', (t) => {
  const path = fc.constantFrom('a', 'b', 'd', 'd/a', 'd/e/a', 'dd/a');
  const step = fc.tuple(
    fc.constantFrom('add', 'add', 'move', 'spare', 'drop'),
    path,
    path,
    fc.integer({ min: 1, max: 40 }),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const [ledger, present] = [new Ledger(), new Set()];
      const drop = () => {
        const next = ledger.nextToGo();
        if (present.size > 0 && !present.delete(next)) throw new Error('it gave no version that is there');
        if (next) ledger.remove(next);
      };
      for (const [at, [action, one, other, blocks]] of steps.entries()) {
        // Records of two names may have one time, and a rename brings them together.
        const entry = { path: one, time: at >> 2, cost: blocks * 4096, writer: String(blocks % 2) };
        if (action === 'add') (ledger.add(entry), present.add(entry));
        else if (action === 'move') ledger.move(ledger.within(one), one, other);
        else if (action === 'spare') ledger.spare(ledger.of(one).slice(0, 2));
        else drop();
      }
      const all = [...present];
      const folders = all.flatMap(({ path }) =>
        path.split('/').map((_, at, names) => names.slice(0, at + 1).join('/')),
      );
      const expected = all.reduce((sum, { cost }) => sum + cost, new Set(folders).size * 4096);
      if (ledger.bytes !== expected) return false;
      while (present.size > 0) drop();
      return ledger.bytes === 0 && ledger.count === 0 && ledger.nextToGo() === undefined;
    }),
    { seed: 13, numRuns: 500 },
  );
  t.pass();
  t.end();
});

import t from 'tap';
import { protectedFolder, SHELL, withHistory } from '../support/history.js';
import { eventually } from '../support/run.js';

const python = (script) => `/usr/bin/python3 -c "import mmap, os; f = open('$f', 'r+b', 0); ${script}"`;
const WRITERS = [
  python(`f.write(b'XY'); f.truncate()`),
  python(`f.truncate(4); f.write(b'XY'); f.truncate(1)`),
  python(`mmap.mmap(f.fileno(), 0)[:2] = b'XY'`),
  python(`was = os.stat('$f'); f.write(b'XY'); os.utime('$f', ns=(was.st_atime_ns, was.st_mtime_ns))`),
  'printf XY | dd of=$f conv=notrunc status=none',
  'echo XY > t; rsync --inplace --no-whole-file t $f',
  'fallocate -p -l 2 $f',
];

t.test('writes in place', async (t) => {
  const w = await protectedFolder(t, { args: ['--history-in-place', '1M'] });

  await t.test('leave the content from before the first of them', async (t) => {
    for (const [index, writer] of WRITERS.entries()) {
      await w.sh(`f=f${index}; echo abcdef > $f; ${writer}`);
      t.same(await w.versions(`f${index}`), ['abcdef\n'], writer);
    }
    t.equal(await w.sh('livefs undo f? > /dev/null; cat f? | uniq -c'), `      ${WRITERS.length} abcdef\n`);
    t.equal(await w.sh('seq 100000 > g; exec 3<> g; ls g@history; echo x >&3; head -1 g@history/1'), '1\n');
  });

  await t.test('say so where no version was kept', async (t) => {
    await w.sh(`f=big; echo first > $f; seq 300000 > $f; touch $f; truncate -s +1 $f`);
    t.notMatch(await w.sh('livefs history big'), 'not kept');
    await w.sh(`f=big; sleep 0.02; ${WRITERS[0]}`);
    t.same(await w.versions('big'), ['first\n'], 'there is no mixture');
    t.match(await w.try('livefs undo big'), { status: 1, stderr: /written in place, and no version.*such as 1/ });
    t.match(await w.sh('livefs history big; cat big'), /\n- .* written in place, not kept .*XY$/s);
    await w.sh('seq 300000 > holed; fallocate -p -l 2 holed; seq 300000 | cmp - holed@history/1');
  });

  await t.test('of a log that others append to are no reason to lose it', async (t) => {
    await w.sh(
      'seq 300000 > log; exec 3>> log; f=log; ' + python(`os.system('sleep 0.02; echo more >&3'); f.truncate(0)`),
    );
    t.equal(await w.sh('tail -qn 1 log@history/*'), 'more\n');
  });

  await t.test('of a busy database are copied within a rate', async (t) => {
    const before = await w.metric('livefs_history_kept_total{kind="overwritten"}');
    const seconds = await w.py(`
      write('db', '0' * 8192); start = time.time()
      for n in range(600):
          with open('db', 'r+') as file: file.write(str(n + 1))
      out(time.time() - start)`);
    const kept = (await w.metric('livefs_history_kept_total{kind="overwritten"}')) - before;
    t.ok(kept >= 128 && kept <= 129 + seconds, `${kept} copies`);
  });

  await t.test('leave no mixture across a restart', async (t) => {
    const reload = `os.system('livefs reload $MNT')`;
    await w.sh(`f=r; echo abcdef > $f; ${python(`f.write(b'XY'); ${reload}; f.truncate()`)}`);
    t.same(await w.versions('r'), ['abcdef\n']);
  });

  await t.test('are not undone to a time in the middle of them', async (t) => {
    const said = await w.try(`${SHELL}
      mkdir s; echo 0 > s/db; before=$(mark); exec 3<> s/db; printf 1 >&3; during=$(mark); printf 2 >&3; exec 3>&-
      livefs undo s --since $during; livefs undo s --since $before > /dev/null; cat s/db`);
    t.match(said, { stdout: /^0\n$/, stderr: /cannot restore s\/db: it was written in place/ });
  });
});

t.test('each name of a file that was written in place says so, also in the next mount', async (t) => {
  const w = await withHistory(t, { args: ['--history-in-place', '0', '--restart'] });
  const marks = () => w.sh('for name in a b; do livefs history $name | grep -c "not kept" || true; done');
  await w.sh(`f=a; echo abcdef > a; ln a b; stat a b; sleep 0.02; ${WRITERS[4]}`);
  t.equal(await marks(), '1\n1\n');
  await w.sh('livefs reload "$MNT"');
  t.equal(await marks(), '1\n1\n');
});

t.test('the same content again makes no version, and a damaged one is refused', async (t) => {
  const w = await withHistory(t, { args: ['--in-place', 'plain*', '--history-deleted', '1d'] });
  const ways = {
    plain: 'echo same > $f',
    staged: 'echo same > $f',
    moved: 'echo same > t; mv t $f',
    'plain-large': 'seq 50000 > $f',
  };
  for (const [name, way] of Object.entries(ways)) {
    await w.sh(`f=${name}; echo good > $f; for n in {1..22}; do ${way}; done`);
    t.same(await w.versions(name), ['good\n'], name);
  }
  t.equal(await w.sh('echo good > g; for n in {1..22}; do rm g; echo same > g; done; cat g@history/*'), 'good\n');

  await w.sh('echo small > a; : > a; seq 50000 > b; : > b; echo deleted > c; rm c');
  const store = '"$SRC"/.livefs/history/1';
  const ready = `test $(cat ${store}/files/b/*.version | wc -l) = 2 && grep -q "$(id=$(grep -rl ^deleted ${store}); echo \${id##*/}),.crc32" ${store}/trash/*/amendments`;
  await eventually(async () => (await w.try(ready)).status === 0);
  await w.sh(`sed -i s/^small/smell/ ${store}/files/a/*; sed -i s/^40000/40001/ ${store}/files/b/*.content
    sed -i s/^deleted/dilated/ $(grep -rl ^deleted ${store})`);
  const { status, stderr } = await w.try('livefs undo a b c');
  t.same([status, stderr.match(/cannot restore [abc]: version \d+ is damaged/g).length], [1, 3]);
  t.match(await w.try('cat a b c a@history/1 b@history/1 c@history/1'), {
    stdout: /^$/,
    stderr: /(Input\/output error.*){3}/s,
  });
});

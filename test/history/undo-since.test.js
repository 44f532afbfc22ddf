import fc from 'fast-check';
import t from 'tap';
import { protectedFolder, SHELL } from '../support/history.js';
import { eventually } from '../support/run.js';
import { sized } from '../support/size.js';

const FILES = ['a', 'b', 'c', 'd/a', 'd/b', 'd/e/a', 'k/a'];
/** `$f` and `$g` are files, `$dir` is the folder of `$f`, and `$n` is new each time. Each may fail, as on a missing file. */
const MISTAKES = [
  'echo $n > $f',
  ': > $f',
  'seq $n 40000 > $f',
  'cp $g $f',
  'test -f $f && mv $g $f',
  'sed -i "1s/^/$n/" $f',
  'sed -i.bak "1s/^/$n/" $f',
  'sort -r -o $f $f',
  'truncate -c -s "<1" $f',
  'test -s $f && printf X$n | dd of=$f conv=notrunc status=none',
  'echo $n > "$DIR/t"; rsync -I "$DIR/t" $f',
  'test -s $f && echo x$n > "$DIR/t" && rsync -I --inplace "$DIR/t" $f',
  'echo $n > "$DIR/t"; mv "$DIR/t" $f',
  'test -f $f && mv $f $f~ && echo $n > $f && rm $f~',
  'install $g $f',
  'tar cf "$DIR/t.tar" $f && tar xf "$DIR/t.tar"',
  'rm $f',
  'rm $f; ln -s nowhere$n $f; rm $f',
  'test $dir != . && rm -r $dir; mkdir -p $dir',
  'test $dir != . && rm -r $dir',
  'find $dir -name a -delete',
];
const file = fc.constantFrom(...FILES);
const mistakes = (maxLength) =>
  fc.array(fc.tuple(fc.constantFrom(...MISTAKES), file, file), { maxLength, size: 'max' });

t.test('an undo to a time finds every file of that moment', async (t) => {
  const w = await protectedFolder(t);
  let [run, count] = [0, 0];
  const script = (steps) =>
    steps.map(([step, f, g]) => `f=${f} g=${g} dir=$(dirname ${f}) n=${++count}; { ${step}; } 2> /dev/null`).join('\n');
  const property = fc.asyncProperty(mistakes(8), mistakes(20), async (earlier, later) => {
    const { status, stdout, stderr } = await w.try(`${SHELL}
      mkdir ${++run}; cd ${run}; mkdir -p d/e k; for f in ${FILES.join(' ')}; do echo "first $f" > $f; done
      ${script(earlier)}
      find . -type f -exec md5sum {} + > "$DIR/sums"; since=$(mark)
      ${script(later)}
      find . -type f > "$DIR/names"; livefs undo . --since $since || exit
      { ! test -s "$DIR/sums" || md5sum --quiet -c "$DIR/sums"; } && xargs -r ls < "$DIR/names" > /dev/null`);
    if (status !== 0) throw new Error(stdout + stderr);
  });
  const renamedOverNew = [
    [['rm $f', 'a', 'a']],
    [
      ['echo $n > $f', 'b', 'b'],
      [': > $f', 'a', 'a'],
      ['mv $g $f', 'a', 'b'],
    ],
  ];
  const likeASave = [
    [['mv $g $f', 'd/e/a', 'a']],
    [
      ['echo $n > $f', 'a', 'a'],
      ['rm -r $dir', 'd/e/a', 'a'],
    ],
  ];
  const backedUpTwice = Array(2).fill([['sed -i.bak "1s/^/$n/" $f', 'a', 'a']]);
  const renamedOverItsCopy = [
    [],
    [
      ['cp $g $f', 'a', 'b'],
      ['mv $g $f', 'a', 'b'],
      ['echo $n > $f', 'a', 'a'],
    ],
  ];
  await fc.assert(property, {
    seed: Number(process.env.SEED ?? 27),
    numRuns: sized(150, 10),
    examples: [renamedOverNew, likeASave, backedUpTwice, renamedOverItsCopy],
  });
  t.equal(await w.metric('livefs_history_missed_total{reason="failed"}'), 0);
});

t.test('an undo to a time', async (t) => {
  const w = await protectedFolder(t, { args: ['--history-versions', '3'] });

  await t.test('keeps what it replaces, and names what it cannot restore', async (t) => {
    const said = await w.try(`${SHELL}
      mkdir d; cd d; for f in plain often log taken; do echo old > $f; done; since=$(mark)
      echo new > plain; for n in 1 2 3 4 5; do echo $n > often; done; echo more >> log; rm log taken; mkdir taken
      echo late > late; rm late; later=$(mark); livefs undo . --since $since; echo $?; cat plain often log
      livefs undo . --since $later > /dev/null; cat plain`);
    t.match(said.stdout, /restored 2 files, as of .*\n1\nold\n5\nold\nmore\nnew\n$/);
    const lines = [
      /log was appended to/,
      /left deleted: 1 file that came/,
      /restore often: .*dropped/,
      /restore taken: a folder/,
    ];
    t.match(said.stderr.split('\n'), lines);
  });

  await t.test('brings back no backup, lock or journal that has done its work', async (t) => {
    const left = await w.sh(`${SHELL}
      mkdir w; cd w; echo 1 > f; sqlite3 db 'create table t(x)'; mkfifo ../go
      { echo 'begin; insert into t values (1);'; cat ../go; } | sqlite3 db &
      until [ -e db-journal ]; do sleep 0.01; done; since=$(mark); echo 'commit;' > ../go; wait
      mv f f~; echo 2 > f; rm f~; livefs undo . --since $since > /dev/null 2>&1 || true; ls; cat f`);
    t.equal(left, 'db\nf\n1\n');
  });

  await t.test('refuses a time that it cannot read', async (t) => {
    for (const since of ['10', 'soon', '2026-02-30', '2999-01-01 10:00'])
      t.match(await w.try(`livefs undo . --since '${since}'`), { status: 2, stderr: /--since: / }, since);
  });

  await t.test('loses nothing if the server or the command is killed', async (t) => {
    const before = await w.sh(`${SHELL}
      for d in {1..15}; do mkdir -p "$SRC/tree/$d"; for n in {1..60}; do echo $d $n > "$SRC/tree/$d/$n"; done; done; state tree`);
    const begun = 'until [ -e "$SRC/tree/10" ]; do :; done';
    const { pid } = await w.report('status');
    await w.sh(`rm -r tree; livefs undo tree & ${begun}; kill -9 ${pid}; wait $! || livefs undo tree || true`);
    await eventually(async () => (await w.report('status')).pid !== pid);
    t.equal(await w.sh(`${SHELL} state tree`), before);
    await w.try(`rm -r tree; livefs undo tree & ${begun}; kill -9 $!; wait; livefs undo tree`);
    t.equal(await w.sh(`${SHELL} state tree`), before);
  });
});

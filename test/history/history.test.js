import t from 'tap';
import { askingHistory, IN_PLACE, killedWriting, withHistory } from '../support/history.js';
import { becomeNobody, mounted, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const OLD = 'one\ntwo\n';
const vim = (copy) => `vim -es -u NONE -i NONE -c 'set writebackup backupskip= backupcopy=${copy}' -c 1d -c wq $f`;
/** Each command, and what it is called where files are staged and where they are not. */
const OVERWRITES = [
  ['echo new > $f', 'rewrite', 'open'],
  [': > $f', 'rewrite', 'open'],
  ['echo new > t; cp t $f', 'rewrite', 'open'],
  ['truncate -s 4 $f', 'truncate'],
  [`perl -e 'truncate $ARGV[0], 0' $f`, 'truncate'],
  ['echo new > t; mv t $f', 'rename'],
  ['sed -i 1d $f', 'rename'],
  ['echo other > t; rsync t $f', 'rename'],
  ['echo new > $f@line/1', 'edit'],
  ['rm $f@line/1', 'edit'],
  ['cat $f@drain > /dev/null', 'drain'],
  ['livefs rewrite $f -- sort -r', 'rewrite'],
  ['ln $f $f.link; echo new > $f', 'rewrite', 'open'],
  ['mv $f aside; echo new > $f; rm aside', 'save'],
  ['echo new > next; mv $f aside; mv next $f; rm aside', 'save'],
  ['sed -i.bak 1d $f', 'save'],
  [vim('no'), 'save'],
  [vim('yes'), 'truncate'],
];

for (const inPlace of [false, true]) {
  t.test(`whatever an overwrite destroys is kept, ${inPlace ? 'in place' : 'staged'}`, async (t) => {
    const w = await withHistory(t, { args: inPlace ? IN_PLACE : [] });
    for (const [index, [command, staged, direct = staged]] of OVERWRITES.entries()) {
      const f = `f${index}`;
      await w.sh(`f=${f}; printf '${OLD}' > $f; ${command}; rm -f t`);
      const events = (await w.index(f)).map(({ event }) => event);
      t.same([await w.sh(`cat ${f}@history/1`), events], [OLD, [inPlace ? direct : staged]], command);
    }
  });
}

t.test("a writer's name is kept as it is, and cannot act on a terminal", async (t) => {
  const w = await withHistory(t);
  await w.py(`write('f', 'old'); write('/proc/self/comm', 'a\\nb\\033[31m'); write('f', 'new'); out(None)`);
  t.match(await w.index('f'), [{ command: 'a\nb\x1b[31m' }]);
  t.match(await w.sh('livefs history f'), 'a\\x0ab\\x1b[31m (pid');
});

t.test('what is no overwrite makes no version', async (t) => {
  const w = await withHistory(t);
  await w.sh(`
    echo a > appended; echo b >> appended; truncate -s 100 appended
    echo abc > patched; printf b | dd of=patched bs=1 seek=1 conv=notrunc status=none; touch patched
    : > empty; echo a > empty
    sqlite3 db 'create table t(x); insert into t values (1); update t set x = 2'
    echo a > stays; echo b > other; mv -n other stays || true
    echo a > blocked; mkdir folder; mv -T folder blocked 2> /dev/null || true`);
  t.same([await w.versions('patched'), await w.stored()], [[], []]);
});

t.test('the view lists versions with their sizes and times, read-only, and reading views work on them', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh(`
    seq 100000 > f; touch -d @1000000000.5 f
    printf 'a,b\\n1,2\\n' > f; touch -d @1100000000 f; echo now > f; ln -s f link`);
  t.equal(
    await w.sh(`stat -c '%n %s %.1Y %A' f@history/*; ls`),
    'f@history/1 8 1100000000.0 -r--r--r--\nf@history/2 588895 1000000000.5 -r--r--r--\nf\nlink\n',
  );
  t.equal(await w.sh('cd f@history; cat 2@line/3 2@line/count 1@line/2:2 1@part/1of1'), '3\n100000\n2\na,b\n1,2\n');
  await w.sh('seq 100000 | cmp - link@history/2; cp -r f@history "$DIR/copy"; cmp "$DIR/copy/2" f@history/2');
  const changes = ['echo x > 1', 'echo x >> 1', 'rm -f 1', 'mv 1 3', 'chmod 666 1', 'touch 3', 'echo x > 1@line/1'];
  for (const command of [...changes, 'cat 3', 'cat 0', 'cat 01', 'cat 3@line/1'])
    t.not((await w.try(`cd f@history && ${command}`)).status, 0, command);
  const [{ id }] = await w.index('f');
  t.equal(
    await w.sh(`exec 3< f@history/1; echo later > f; cat f@history/1 - f@history/${id} <&3`),
    'now\na,b\n1,2\na,b\n1,2\n',
    'an open version and an id stay what they were',
  );
});

t.test('history follows renames, and goes with a deletion', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh('mkdir -p a/b c; echo 1 > a/b/f; echo 2 > a/b/f; mv a/b/f a/b/g; echo other > a/b/f; mv a c/d');
  t.same([await w.versions('c/d/b/g'), await w.versions('c/d/b/f')], [['1\n'], []]);
  await w.sh('echo x > h; echo y > h; mv c/d/b/g h');
  t.same(await w.versions('h'), ['y\n', 'x\n', '1\n'], 'a name keeps its own among those that come');

  await w.py(`
    import ctypes
    write('i', 'i1'); write('i', 'i2')
    out(ctypes.CDLL(None).renameat2(-100, b'h', -100, b'i', 2))`);
  t.same([await w.versions('h'), await w.versions('i')], [['i1'], ['y\n', 'x\n', '1\n']], 'an exchange');

  await w.sh(`echo 1 > $'\\xff\\n'; echo 2 > $'\\xff\\n'; mv $'\\xff\\n' plain`);
  t.same(await w.versions('plain'), ['1\n'], 'a name that is not text');
  await w.sh('echo 1 > j.tmp; mv j.tmp j; echo 2 > j.tmp; rm j');
  t.same(await w.versions('j.tmp'), [], 'deleting a file that was moved into place is no save');

  await w.sh('rm -r *; echo new > i');
  t.same(await w.versions('i'), []);
  t.equal(await w.sh('ls -A "$SRC/.livefs/history/1/files"'), '');
  t.same([await w.metric('livefs_history_bytes'), await w.metric('livefs_history_versions')], [0, 0]);
});

t.test('a name keeps its history through saves that move it aside', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh(`
    echo 0 > f; echo 1 > f
    mv f old; echo 2 > f; rm old
    mv f f~; echo 3 > f; rm f~
    sed -i.bak s/3/4/ f; sed -i.bak s/4/5/ f; rm f.bak`);
  t.same(await w.versions('f'), ['4\n', '3\n', '2\n', '1\n', '0\n']);
  await w.sh('seq 100000 > big; mv big big~; echo 1 > big; rm big~; seq 100000 | cmp - big@history/1');
  await w.sh('mv f gone; rm gone; echo new > f');
  t.same(await w.versions('f'), [], 'with no new file in its place, it was deleted');
});

t.test('a large version is the old inode where that is safe, and else a copy', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  const isLinked = async (script) => {
    const ino = await w.sh(`rm -f f; seq 100000 > "$SRC/f"; stat -c %i "$SRC/f"; echo new > t; ${script}`);
    await w.sh('seq 100000 | cmp - f@history/1');
    return ino === (await w.sh('stat -c %i "$SRC"/.livefs/history/1/files/f/*.content'));
  };
  t.ok(await isLinked('mv t f'));
  t.ok(await isLinked('echo x > f@line/1'));
  t.notOk(await isLinked('exec 3<> f; mv t f; echo spoilt >&3'));
  t.notOk(await isLinked('exec 3<> "$SRC/f"; mv t f; echo spoilt >&3'));
  t.notOk(await isLinked('ln f other; mv t f; echo spoilt 1<> other'));

  await w.sh('rm other; truncate -s 10G sparse; echo end >> sparse; : > sparse');
  t.equal(await w.sh('stat -c %s sparse@history/1; tail -c 4 sparse@history/1'), `${10 * 2 ** 30 + 4}\nend\n`);
  t.ok((await w.storeBytes()) < 1e6, 'holes stay holes');
});

t.test('livefs history and livefs undo', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh(`echo first > f; /usr/bin/python3 -c "open('f', 'w').write('second\\n')"; sed -i s/second/oops/ f`);
  t.match(
    await w.sh('livefs history f'),
    /^VERSION +WHEN +BYTES +WHAT +BY\n1 +\d{4}-\S+ \S+ +7 +replaced by a rename +sed \(pid \d+, uid 0\)\n2 .* 6 +overwritten +python3 /,
  );
  t.match(await w.sh('livefs undo f; cat f'), /^f has the content that it had until .* \(7 bytes\)\nsecond\n$/);
  t.equal(await w.sh('livefs undo f > /dev/null; cat f; livefs undo f 4 > /dev/null; cat f'), 'oops\nfirst\n');
  const [newest] = JSON.parse(await w.sh('livefs history f --json'));
  t.match(newest, { version: 1, size: 5, event: 'rewrite', unfinished: false, command: 'livefs undo', uid: 0 });
  t.ok(Math.abs(Date.parse(newest.time) - Date.now()) < 60_000);

  await w.sh('echo x > new');
  for (const [command, status, message] of [
    ['livefs undo f 9', 1, /has no version 9/],
    ['livefs undo f 0', 2, /count from 1/],
    ['livefs undo new', 1, /has no earlier versions/],
    ['livefs undo missing', 1, /cannot find/],
    ['livefs history "$SRC/f"', 1, /not on a livefs mount/],
    ['exec 3<> f; livefs undo f', 1, /open for writing/],
  ])
    t.match(await w.try(command), { status, stderr: message }, command);
  t.equal(w.get('f'), 'first\n');
});

t.test('undo loses no append', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh('seq 300000 > f; : > f');
  const appender = w.bgPy(`
    fd, count = os.open('f', os.O_WRONLY | os.O_APPEND), 0
    while not os.path.exists(os.environ['DIR'] + '/stop'):
        count += 1
        os.write(fd, b'a%d\\n' % count)
        if count == 1: out('started')
        time.sleep(0.001)
    out(count)`);
  await appender.shows('started');
  await w.sh('livefs undo f; touch "$DIR/stop"');
  const count = Number((await appender.done).stdout.split('\n')[1]);
  const lines = w.get('f').split('\n').slice(0, -1);
  const replaced = (await w.versions('f'))[0].split('\n');
  t.equal(lines[299999], '300000');
  const carried = lines.slice(300000);
  const all = Array.from({ length: count }, (_, index) => `a${index + 1}`);
  t.same(carried, all.slice(count - carried.length), 'those from its start on follow the restored content');
  t.same(replaced.slice(0, count - carried.length), all.slice(0, count - carried.length), 'the others are a version');
});

t.test('under an appender, each way of rewriting leaves one version, and the lines go on', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  const ways = [
    'sed -i /junk/d $f',
    'grep -v junk $f > t; echo late >&3; mv t $f',
    'kept=$(grep -v junk $f); echo "$kept" > $f',
  ];
  for (const [index, way] of ways.entries()) {
    await w.sh(`f=f${index}; seq 100000 > $f; exec 3>> $f; echo junk >&3; ${way}; exec 3>&-; echo after >> $f`);
    const versions = await w.versions(`f${index}`);
    t.ok(versions.length === 1 && /^1\n.*\njunk\n(late\n)?$/s.test(versions[0]), way);
    t.match(w.get(`f${index}`).slice(-30), /100000\n(late\n)?after\n$/);
  }
});

for (const size of ['100M', '0']) {
  t.test(`discarded output is kept as unfinished, with --history ${size}`, async (t) => {
    const w = await withHistory(t, { size });
    await w.sh(`echo first > f; echo old > f; ${killedWriting('f', 'echo half')}`);
    t.match((await w.index('f'))[0], { unfinished: true, event: 'killed', command: 'sh', size: 5 });
    const [, where] = /kept as (f@history\/\d+)/.exec(await w.reasons());
    t.equal(await w.sh(`cat f ${where}`), 'old\nhalf\n');
    if (size === '0') t.match(await w.try('livefs undo f'), { status: 1, stderr: /only unfinished output/ });
    else t.equal(await w.sh('livefs undo f > /dev/null; cat f'), 'first\n');
    const { stderr } = await w.try(`livefs undo f ${where.split('/')[1]}`);
    t.same([w.get('f'), stderr.includes('was not kept')], ['half\n', size === '0']);

    await w.sh(`echo old > g; ${killedWriting('g', 'seq 1000000')}; mv g h; seq 1000000 | cmp - h@history/1`);
    await w.sh(`${killedWriting('h@line/1', 'echo edit')}; livefs rewrite h -- sh -c 'echo failed; exit 1' || true`);
    t.equal(await w.sh('cat h h@history/1 h@history/2'), 'old\nfailed\nedit\n');
    t.equal((await w.sh('ls -A "$SRC"')).includes('.livefs'), size !== '0');
    await w.sh('rm f h');
    await eventually(async () => !(await w.sh(`ls -l /proc/${w.pid}/fd 2> /dev/null || true`)).includes(`${w.src}/#`));
  });
}

t.test('a mount without --history writes nothing to the source, and holds a bounded number of outputs', async (t) => {
  const w = askingHistory(await mounted(t));
  await w.sh(`echo 1 > f; echo 2 > f; ${killedWriting('f', 'echo half')}`);
  await w.py(`
    for n in range(300):
        write(f'g{n % 30}', 'old', 'a')
        with open(f'g{n % 30}@rewrite', 'r+') as file: file.write('never committed')
    out(0)`);
  t.same(await w.versions('f'), ['half\n']);
  t.equal(await w.metric('livefs_history_versions'), 256);
  t.notMatch(await w.sh('ls -A "$SRC"'), /livefs/);
});

t.test('output that is open when the mount ends is there at the next', async (t) => {
  const w = await withHistory(t);
  w.put('f', 'old\n');
  await w.bg('exec > f; seq 100000; echo written >&2; sleep 600').shows('written');
  await w.server.stop();
  await w.sh('umount -l "$MNT" 2> /dev/null || true', { cwd: w.dir });
  await serve(w, { args: ['--history', '100M'] });
  await w.sh('seq 100000 | cmp - f@history/1');
  t.match(await w.index('f'), [{ event: 'abandoned' }]);
});

t.test('an ordinary user has history too', async (t) => {
  const w = askingHistory(workspace(t));
  await becomeNobody(w);
  await serve(w, { args: ['--history', '10M'] });
  await w.sh('seq 100000 > f; echo 2 > f; echo 3 > t; mv t f; livefs undo f 2; seq 100000 | cmp - f');
  t.equal(await w.sh('cat f@history/[12]'), '3\n2\n');
});

t.test('protect has history without being asked', async (t) => {
  const w = await mounted(t, { protect: true });
  await w.sh('mkdir d; seq 100000 > d/f; echo oops > d/f; livefs undo d/f; seq 100000 | cmp - d/f');
  t.equal(await w.sh('cat d/f@history/1; ls -A'), 'oops\nd\n');
});

for (const driver of ['fuse-native', 'fuse-napi']) {
  t.test(`${driver} has history too`, async (t) => {
    const w = await withHistory(t, { driver });
    await w.sh('seq 100000 > f; echo 2 > f; sed -i s/2/3/ f; exec 3< f; echo 4 > t; mv t f; exec 3<&-; mv f g');
    t.equal(await w.sh('cat g@history/[12] g@history/3@line/-1'), '3\n2\n100000\n');
    t.equal(await w.sh('livefs undo g > /dev/null; cat g g@history/1'), '3\n4\n');
  });
}

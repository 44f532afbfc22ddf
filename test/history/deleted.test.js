import t from 'tap';
import { protectedFolder, SHELL, smallDisk, withHistory } from '../support/history.js';
import { ROOT, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

t.test('what is deleted comes back', async (t) => {
  const w = await protectedFolder(t);

  await t.test('a file, as the same inode and with its history', async (t) => {
    const ino = await w.sh('echo 1 > f; echo 2 > f; stat -c %i f; rm f');
    t.same(await w.versions('f'), ['2\n', '1\n']);
    t.match(await w.sh('sleep 1.1; test ! -e f; livefs undo f; cat f'), /^f is back, with the content .*\n2\n$/);
    t.same([await w.sh('stat -c %i f'), await w.versions('f')], [ino, ['1\n']]);
  });

  await t.test('a folder, whole', async (t) => {
    await w.sh(`
      mkdir -p d/sub/empty d/closed; cd d; seq 100000 > big; : > none; echo a > sub/a; echo gone > earlier; rm earlier
      ln sub/a also; ln big closed/big; echo out > out; ln out ../outside; ln -s sub/a link; ln -s nowhere dangling
      setfattr -n user.k -v file big; setfattr -n user.k -v folder sub; setfacl -m u:1002:rx -d -m u:1002:r sub
      chown -h 1001:1002 sub link big; chmod 4750 big; chmod 2500 closed; touch -hd @1000000000.25 * sub/* .`);
    const before = await w.sh(`${SHELL} state d; rm -rf d`);
    t.equal(await w.sh('stat -c %h outside'), '1\n');
    t.match(
      await w.sh('livefs undo d --dry-run; test ! -e d'),
      /d\/sub\/a would come back.*would restore 8 files and 4 folders/s,
    );
    t.match(await w.try('livefs undo d'), {
      status: 0,
      stderr: /left deleted: 1 file that had been deleted from d earlier/,
    });
    t.equal(await w.sh(`${SHELL} state d`), before);
    t.match(await w.try('livefs undo d'), { status: 1, stderr: /was not deleted.*--since/ });
    await w.sh(
      'rm d/sub/a; rmdir d/sub/empty; rmdir d/sub; mv d e; livefs undo e/sub; test -d e/sub/empty -a -f e/sub/a',
    );
    await w.sh('cd e; rm -rf ../e; livefs undo .; test -f "$MNT/e/big"');
  });

  await t.test('a file by its number, where a folder had the name after it', async (t) => {
    await w.sh('echo kept > both; chmod 640 both; rm both; mkdir both; rmdir both');
    t.equal(await w.sh('livefs undo both 1 > /dev/null; stat -c %a both; cat both'), '640\nkept\n');
  });

  await t.test('a folder, with word of the file that had its name before', async (t) => {
    await w.sh('echo kept > dual; chmod 640 dual; rm dual; mkdir dual; rmdir dual');
    const hint = /^livefs: dual was a file before it was a folder; .* such as 1$/m;
    t.match(await w.try('livefs undo dual'), { status: 0, stderr: hint });
    t.match(await w.try('livefs undo dual 1'), { status: 1, stderr: hint });
    t.equal(await w.sh('rmdir dual; livefs undo dual 1 > /dev/null; stat -c %a dual; cat dual'), '640\nkept\n');
    t.match(await w.try('mkdir only; rmdir only; livefs undo only'), { status: 0, stderr: /^$/ });
  });

  await t.test('a file that was moved into a folder, though another has taken its name', async (t) => {
    await w.sh(`
      mkdir shelf; echo shelved > shelf/twice; for f in once twice; do echo old > $f; mv $f shelf; echo new > $f; done
      rm -r shelf; livefs undo shelf`);
    t.equal(await w.sh('cat shelf/once shelf/twice once twice'), 'old\nold\nnew\nnew\n');
    t.same([await w.versions('once'), await w.versions('shelf/twice')], [['old\n'], ['shelved\n']]);
  });

  await t.test("an editor's backups, which are no further versions of its file", async (t) => {
    for (const aside of ['saved~', 'aside']) {
      await w.sh(`echo 0 > saved; rm saved; echo 1 > saved
        for n in 2 3 4; do mv saved ${aside}; echo $n > saved; rm ${aside}; done`);
      t.same(await w.versions('saved'), ['3\n', '2\n', '1\n', '0\n']);
      t.same(await w.versions(aside), ['3\n', '2\n', '1\n']);
      await w.sh('rm saved; livefs forget saved');
    }
  });

  await t.test('a symlink, and not its target', async (t) => {
    await w.sh('echo 1 > one; echo new > one; ln -s one link');
    t.match(await w.try('livefs undo link'), { status: 1, stderr: /no earlier versions; it is a symlink/ });
    t.equal(await w.sh('ln -sf two link; livefs undo link > /dev/null; readlink link; cat one'), 'one\nnew\n');
    t.equal(await w.sh('sed -i s/new/file/ link; livefs undo link > /dev/null; readlink link'), 'one\n');
  });

  await t.test('any name', async (t) => {
    const names = `set -- $'\\xff\\xe9' $'\\xfe\\n' -f 7 é ${'n'.repeat(255)} '%s $(x)' $'\\e[31m'`;
    const printed = await w.sh(`${names}; mkdir $'odd\\xff'; cd odd?
      for name; do echo old > "./$name"; done; rm -- "$@"; livefs undo -- "$@"
      for name; do echo new > "./$name"; done; livefs undo -- "$@"; livefs history .; test "$(cat -- "$@" | uniq -c)" = '      8 old'`);
    t.match(printed, '\\xff\\xe9 is back');
    t.notMatch(printed, '\x1b');
  });

  await t.test('a name that is filled again keeps its versions', async (t) => {
    const ways = ['echo 3 > "$DIR/t"; mv "$DIR/t" $c', 'mv $c t; sed s/2/3/ t > $c; rm t', 'echo 3 > t; install t $c'];
    for (const [index, way] of ways.entries()) {
      await w.sh(`c=c${index}; echo 1 > $c; echo 2 > $c; ${way}`);
      t.same(await w.versions(`c${index}`), ['2\n', '1\n'], way);
    }
  });

  await t.test('git reset --hard and git clean', async (t) => {
    const said = await w.sh(`${SHELL}
      git init -q repo; cd repo; git() { command git -c user.name=a -c user.email=a@b "$@"; }
      echo 1 > a; echo 1 > b; git add .; git commit -qm one; echo mine > a; echo mine > b; mkdir new; echo mine > new/c
      since=$(mark); git reset -q --hard; git clean -qfd; git commit -q --allow-empty -m two
      livefs history . --since $since --json > "$DIR/rows"; livefs undo . --since $since > /dev/null
      cat a b new/c; git status --short; git fsck 2>&1 | grep -v dangling || true; find .git -name '*.lock'`);
    t.equal(said, 'mine\nmine\nmine\n M a\n M b\n?? new/\n');
    const rows = JSON.parse(await w.sh('cat "$DIR/rows"'));
    t.match(
      rows.find(({ path }) => path === 'new/c'),
      { event: 'delete', command: 'git', size: 5 },
    );
  });

  await t.test('until it is forgotten', async (t) => {
    await w.sh('mkdir keys; echo hunter1 > keys/hunter; echo hunter2 > keys/hunter; rm keys/hunter; mv keys old');
    t.equal(await w.sh('livefs forget old'), 'old: dropped 2 versions\n');
    t.equal((await w.try('grep -rl hunter "$SRC/.livefs"; find "$SRC/.livefs" -name "hunter*"')).stdout, '');
    const { stderr } = await w.try('livefs undo old/hunter; echo a > fresh; livefs undo fresh');
    t.match(stderr, /cannot find old\/hunter.*\n.*fresh has no earlier versions\n$/);
  });
});

t.test('to programs a deleted file is gone', async (t) => {
  const w = await protectedFolder(t, { before: smallDisk('100M'), args: ['--history-skip', '*.key'] });
  const seen = await w.py(`
    os.mkdir('d')
    subprocess.run('for f in open linked plain; do echo $f > d/$f; done; ln d/linked other', shell=True)
    fd, before = os.open('d/open', os.O_RDWR), os.stat('d').st_mtime_ns
    time.sleep(0.02)
    for name in os.listdir('d'): os.unlink('d/' + name)
    os.write(fd, b'later')
    out([os.fstat(fd).st_nlink, os.stat('other').st_nlink, os.stat('d').st_mtime_ns > before, code(os.rmdir, 'd')])`);
  t.same(seen, [0, 1, true, 'ok']);
  t.equal(await w.sh('echo changed > other; livefs undo d > /dev/null; cat d/*'), 'linked\nopen\nplain\n');

  const free = 'df -BM --output=avail . | tail -1 | tr -dc 0-9';
  const left = await w.sh(`
    for n in {10..17}; do yes $n | head -c 10M > log$n; done
    for f in log*; do [ $(${free}) -ge 65 ] || rm $f; done; ls log* | wc -l`);
  t.equal(left, '3\n', 'a cleaner stops when it should');
  t.ok((await w.metric('livefs_history_bytes')) > 10e6);
  await w.sh('head -c 60M /dev/zero > fits; rm fits log*');

  await w.sh('mkdir k; echo hunter > k/a.key; echo harmless > k/a.txt; rm -r k');
  const stored = await w.sh('grep -rahoF -e hunter -e a.key -e harmless -e a.txt "$SRC/.livefs" | sort -u');
  t.equal(stored, 'a.txt\nharmless\n', 'neither the name nor the content of a skipped file is kept');
});

t.test('floods push out nothing that a person wrote, and an undo names what is missing', async (t) => {
  const w = await protectedFolder(t, { args: ['--history', '1M'] });
  await w.sh(`
    for n in {1..9}; do head -c 70K /dev/urandom > doc$n; echo new > doc$n; done; echo mine > notes; rm notes
    mkdir -p "$SRC/node_modules/p"; for n in {1..300}; do echo $n > "$SRC/node_modules/p/$n"; done; rm -rf node_modules`);
  await w.py(`
    os.mkdir('.git')
    for n in range(300): write(f'.git/{n}.lock', 'x' * 9000); os.unlink(f'.git/{n}.lock')
    out(0)`);
  t.equal(await w.sh('cat notes@history/1; ls doc{1..9}@history/1 | wc -l'), 'mine\n9\n');
  const { status, stderr } = await w.try('livefs undo node_modules');
  const missing = stderr.match(/cannot restore node_modules\/p\/\d+: .* dropped/g).length;
  t.same([status, missing + Number(await w.sh('ls node_modules/p | wc -l'))], [1, 300]);
});

t.test('deleted files expire with their versions, and a plain mount keeps none', async (t) => {
  const [w, plain] = await Promise.all([withHistory(t, { args: ['--history-deleted', '1s'] }), withHistory(t)]);
  t.equal(await w.sh('echo 1 > f; echo 2 > f; rm f; cat f@history/*'), '2\n1\n');
  t.match(await plain.try('echo 1 > f; rm f; livefs undo f'), { status: 1, stderr: /only with --history-deleted/ });
  await eventually(async () => (await w.stored()).length === 0);
});

t.test('a trash of the first format opens, and --purge leaves nothing', async (t) => {
  const w = workspace(t);
  await w.sh(
    `mkdir -m 700 src/.livefs; cp -r "${ROOT}/test/fixtures/history-trash" src/.livefs/history; chmod 700 src/.livefs/*`,
  );
  await serve(w, { protect: true, args: ['--history-for', '36500d', '--history-deleted', '36500d'] });
  t.match(await w.try('livefs undo q/d'), { status: 1, stderr: /^livefs: cannot restore q\/d\/large: .*\n$/ });
  t.equal(
    await w.sh(`cd q/d; cat a link; ls; stat -c '%a %Y' .; getfattr --only-values -n user.k .`),
    'deleted\ndeleted\na\nlink\n750 1000000000\nv',
  );
  t.equal(await w.sh('cat summed@history/1'), 'old\n');
  t.equal(await w.sh('livefs unmount src --purge; ls -A src', { cwd: w.dir }), 'q\n');
  t.match(
    await w.sh('livefs protect src --daemon 2>&1; livefs unmount src', { cwd: w.dir }),
    /^livefs: deleted files are kept[^\n]*\n$/,
  );
  t.equal(await w.sh('livefs unmount src --purge; ls -A src', { cwd: w.dir }), 'q\n');
});

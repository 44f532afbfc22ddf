import t from 'tap';
import { mounted } from '../support/mount.js';

const TREE = `
  mkdir "$DIR/tree"; cd "$DIR/tree"; echo keep > x
  for kind in line row part share history; do mkdir x@$kind; echo real | tee x@$kind/1 > x@$kind/rw; done
  for kind in drain follow rewrite; do echo real > x@$kind; done
  tar cf ../all.tar x x@*; tar cf ../files.tar x x@*/* x@drain x@follow x@rewrite; zip -qr ../all.zip x x@*
  git init -q --bare ../git; git --git-dir=../git --work-tree=. add -A
  git --git-dir=../git --work-tree=. -c user.name=a -c user.email=a@localhost commit -qm tree`;

const COPIES = {
  tar: 'tar xf "$DIR/all.tar"',
  'tar without folders': 'tar xf "$DIR/files.tar" --overwrite',
  'tar of named members': 'tar xf "$DIR/files.tar" x@line/1; tar xf "$DIR/all.tar"',
  rsync: 'rsync -a "$DIR/tree/" .',
  'rsync in place': 'rsync -a --inplace --no-whole-file "$DIR/tree/" .',
  cp: 'cp -a "$DIR/tree/." .',
  'cp of named files': 'cp -r "$DIR"/tree/x@{line,row,part,share,drain,follow,rewrite} .; cp -r "$DIR/tree/." .',
  unzip: 'unzip -qo "$DIR/all.zip"',
  git: 'git --git-dir="$DIR/git" --work-tree=. checkout -q HEAD -- .',
  Python: `python3 -c 'import sys, tarfile; tarfile.open(sys.argv[1]).extractall(members=None)' "$DIR/folders.tar" 2>&1
    cp "$DIR"/tree/x@{drain,follow,rewrite} .`,
};

/** The second has no right to see a caller's system call, as root in many containers, and other users under Yama. */
const SERVERS = { tracing: [], 'not tracing': ['setpriv', '--bounding-set=-sys_ptrace'] };

t.test('copies of a tree with names like those of views are whole', async (t) => {
  const w = await mounted(t, { protect: true });
  await w.sh(`${TREE}; tar cf ../folders.tar x@{line,row,part,share,history}`);
  for (const [name, copy] of Object.entries(COPIES)) {
    const script = `mkdir '${name}'; cd '${name}'; echo keep > x; cat x@line/1 x@row/1 > /dev/null; ${copy}`;
    t.match(await w.try(`set -e; ${script}; diff -r "$DIR/tree" "$SRC/${name}"`), { status: 0, stderr: /^$/ }, name);
  }
});

for (const [how, wrap] of Object.entries(SERVERS))
  t.test(`a server that is ${how} lets no copier edit, and lets them read`, async (t) => {
    const w = await mounted(t, { protect: true, wrap });
    await w.sh(`${TREE}; cd "$MNT"; for d in a b c; do mkdir $d; echo keep > $d/x; done; echo old > f; echo new > f`);
    await w.sh('tar xf "$DIR/all.tar" -C a; rsync -a "$DIR/tree/" b; cp -a "$DIR/tree/." c');
    t.equal(await w.sh('for d in a b c; do diff -r "$DIR/tree" $d; done'), '');
    t.equal(await w.sh('echo keep > x; mkdir -p x@line x@share && echo r > x@line/1; cat x x@line/1'), 'keep\nr\n');
    for (const view of ['f@line/1', 'f@share/rw', 'f@rewrite'])
      await w.try(
        `cp x ${view}; cp -f x ${view}; rsync --inplace x ${view}; mv x@line/1 ${view}; rm -f "$SRC/f@rewrite"`,
      );
    t.equal(await w.sh('cat f'), 'new\n');
    t.match(await w.reasons(), /cp copies files, and never edits through a view/);
    const reads = 'cp f@history/1 1; cp f@line/1 2; tar cf - f@line/1 | tar xO; cat 1 2';
    t.equal(await w.sh(reads), 'new\nold\nnew\n');
  });

t.test('any call that makes a name makes a real one', async (t) => {
  const w = await mounted(t, { protect: true });
  const found = await w.py(`
    import socket
    makers = {
        'mkdir': os.mkdir, 'fifo': os.mkfifo, 'open': lambda name: write(name, 'real'),
        'exclusive': lambda name: write(name, 'real', 'x'), 'symlink': lambda name: os.symlink('away', name),
        'link': lambda name: os.link('other', name), 'bind': lambda name: socket.socket(socket.AF_UNIX).bind(name),
        'rename': lambda name: (write('t', ''), os.rename('t', name))}
    write('other', '')
    missing = []
    for how, make in makers.items():
        write(how, 'keep')
        for name in [how + '@' + kind for kind in 'line row part share history drain follow rewrite'.split()]:
            if code(make, name) != 'ok' or not os.path.lexists(SRC + '/' + name): missing.append(name)
        assert read(how) == 'keep'
    out(missing)`);
  t.strictSame(found, ['open@rewrite']);
  t.equal(await w.sh('seq 2 > h; (cd h@line; cp 2 ../second); cat second'), '2\n');
  t.equal(await w.sh('seq 2 > f; ln -s f@line/-1 last; cp last g; cat g; echo 3 > f@line/2; cat f'), '2\n1\n3\n');
});

// Work on a tree of small files. Each contender has a copy of its own, since reading one behind the mount ends its watches.
import fs from 'node:fs';
import path from 'node:path';
import { against, livefs, LONG, medians, newWorkspace, onEach, peer, under, work } from '../rig.js';

const FILES = 20_000;
const MODULES = 1000;
const numbers = (count) => Array.from({ length: count }, (_, index) => index);

const MAKEFILE = `all: $(patsubst %.c,%.o,$(wildcard */*.c))\n%.o: %.c common.h\n\ttouch $@\n`;

async function makeTree(w) {
  const put = (name, text) => {
    fs.mkdirSync(path.dirname(`${w.dir}/plain/${name}`), { recursive: true });
    fs.writeFileSync(`${w.dir}/plain/${name}`, text);
  };
  for (const n of numbers(FILES)) put(`repo/d${n % 20}/e${n % 400}/f${n}`, `${n}\n`.repeat(50));
  for (const n of numbers(MODULES)) {
    put(`node/node_modules/p${n % 100}/m${n}.js`, `exports.value = () => ${n};\n`);
    put(`python/p${n % 100}/m${n}.py`, `def value():\n    return ${n}\n`);
    put(`build/d${n % 20}/f${n}.c`, '');
  }
  for (const n of numbers(100)) put(`python/p${n}/__init__.py`, '');
  const each = (line) => numbers(MODULES).map(line).join('\n');
  put(
    'node/main.cjs',
    each((n) => `require('p${n % 100}/m${n}');`),
  );
  put(
    'python/main.py',
    each((n) => `import p${n % 100}.m${n}`),
  );
  put('build/common.h', '');
  put('build/Makefile', MAKEFILE);
  await w.sh(
    `tar cf tree.tar -C plain/repo .; make -sC plain/build; /usr/bin/python3 plain/python/main.py
     cd plain/repo; git init -q; git add .; git -c user.name=n -c user.email=e -c gc.auto=0 commit -qm m; git gc -q`,
    LONG,
  );
}

/** The longest that a change beneath the mount takes to show in `stat`, once the kernel has cached the file. */
const DELAY = `
    longest = 0
    for n in range(40):
        name = '/repo/d%d/e%d/f%d' % (n % 20, n, n)
        os.stat('.' + name)
        with open(SRC + name, 'r+b') as file:
            if n % 2: held = mmap.mmap(file.fileno(), 0); held[0] = 49
            else: file.write(b'1')
        start = time.perf_counter()
        until(lambda: os.stat('.' + name).st_mtime_ns == os.stat(SRC + name).st_mtime_ns)
        longest = max(longest, time.perf_counter() - start)
    out(longest)`;

export default async function tree() {
  const w = newWorkspace();
  await makeTree(w);
  const own = await livefs(undefined, { protect: true });
  await w.sh(`cp -a plain/. src; cp -a plain/. ${own.src}; sleep 1.1`, LONG);
  const tops = { livefs: own.mnt, bindfs: await peer(w, 'bindfs', ['bindfs', '-f', w.src]), plain: `${w.dir}/plain` };
  // Each copy has its own inode numbers, which git must learn.
  for (const top of [own.src, w.src, tops.plain]) await w.sh(`git -C ${top}/repo status`, LONG);

  const timed = (script, rounds, before = {}) => {
    const contender = (top) => async () => {
      if (top === own.mnt) await before.livefs?.();
      // Whatever is cached for only a second has expired by then.
      await w.sh('sync; sleep 1.1', LONG);
      return work('shell', `cd ${top}; ${script}`)();
    };
    return medians(onEach(tops, contender), rounds);
  };
  const afresh = { livefs: () => own.sh('livefs reload .; sleep 1', LONG) };

  against('`git status` on 20,000 files', await timed('git -C repo status', 9), 'plain', 1.5);
  against('`find -ls` on them', await timed('find repo/d* -ls', 9), 'plain', 1.5);
  against('`grep -r` on them', await timed('! grep -r word repo/d*', 7), 'bindfs', 0.8);
  against('`make` with nothing to do, 1,000 targets', await timed('make -sC build', 9), 'plain', 1.5);
  against('Node starting with 1,000 modules', await timed('node node/main.cjs', 9), 'plain', 2);
  against('Python starting with 1,000 modules', await timed('/usr/bin/python3 python/main.py', 9), 'plain', 2);
  under('longest wait for a change behind the mount to show', await own.py(DELAY), 1);
  await own.sh('git -C repo checkout -q .');
  against('the first `git status` of a server', await timed('git -C repo status', 3, afresh), 'plain');
  against('untar them', await timed(`tar xf ${w.dir}/tree.tar -C $(mktemp -d -p .)`, 3), 'bindfs', 1);
  await own.server.stop();
}

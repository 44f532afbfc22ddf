import t from 'tap';
import { nodeProgram } from '../support/apps.js';
import { AS_NOBODY, mounted } from '../support/mount.js';

const NOBODY = AS_NOBODY.join(' ');
const user = (uid, groups = '--clear-groups') => `setpriv --reuid=${uid} --regid=${uid} ${groups}`;

for (const protect of [false, true])
  t.test(`what a user cannot read is not in their metrics, ${protect ? 'under protect' : 'on a mount'}`, async (t) => {
    const w = await mounted(t, { source: protect, protect, args: ['--allow-other', '--metrics', '0'] });
    w.cwd = w.env.STATS;
    await w.sh(`
      echo 1 > values/open
      mkdir -m 700 values/secret_dir; mkdir values/secret_dir/below; echo 2 > values/secret_dir/below/v
      mkdir -m 711 values/secret_unlisted; echo 3 > values/secret_unlisted/v
      echo 4 > values/group; chown :65534 values/group; chmod 640 values/group
      echo 5 > values/secret_but_group; chown :77 values/secret_but_group; chmod 604 values/secret_but_group
      echo 'bad line' > textfile/open.prom || true
      umask 077
      echo 6 > values/secret; echo 7 >> counters/secret_total; echo line >> streams/secret
      printf '# HELP shared secret help\\nshared{who="secret"} 8\\n' > textfile/secret.prom
      echo 'bad line' > textfile/secret_bad.prom || true
      ${NOBODY} sh -c 'echo 9 > values/own; echo "shared{who=\\"own\\"} 10" > textfile/own.prom'`);
    const theirs = await w.sh(`${NOBODY} cat metrics`);
    t.notMatch(theirs, 'secret');
    for (const line of ['open 1', 'group 4', 'own 9', 'shared{who="own"} 10']) t.match(theirs, `\n${line}\n`);
    t.match(theirs, 'livefs_publication_error{line="1",path="textfile/open.prom"} 1');
    t.notMatch(await w.sh(`${user(1000, '--groups=77')} cat metrics`), /secret|^own |^group /m);

    const all = ['secret 6', 'secret_total 7', 'secret_dir_below_v 2', 'own 9', 'secret_bad.prom', 'stream="secret"'];
    for (const text of [await w.sh('cat metrics'), await (await fetch(w.url)).text()])
      for (const each of all) t.match(text, each);

    t.match(await w.sh(`chmod 644 values/secret; ${NOBODY} cat metrics`), '\nsecret 6\n');
    t.notMatch(await w.sh(`chmod 600 values/open; ${NOBODY} cat metrics`), '\nopen 1\n');
  });

t.test('nor in a scrape that root has under way, nor in a reason', async (t) => {
  const w = await mounted(t, { source: false, args: ['--allow-other'] });
  await w.sh(`
    umask 077
    seq 50000 | sed 's/.*/secret{n="&"} 1/' > textfile/hidden.prom
    echo 31337 > values/drop; echo 'kept{a="31337"} 1' > textfile/drop.prom; chmod 622 values/drop textfile/drop.prom`);
  const seen = await w.sh(`
    for round in 1 2 3; do
      cat metrics > /dev/null & ${NOBODY} cat metrics & cat metrics > /dev/null; wait
    done`);
  t.match(seen, 'livefs_build_info');
  t.notMatch(seen, 'secret');

  const told = await w.sh(`${NOBODY} bash -c '
    echo "secret{n=\\"1\\"} 2" > textfile/guess.prom
    echo x >> values/drop
    echo "kept 1 x" | dd of=textfile/drop.prom bs=4 count=1 seek=1 iflag=count_bytes conv=notrunc status=none
    truncate -s 12 textfile/drop.prom
    cat self/errors' 2> /dev/null`);
  t.match(told, "is already published by another user's private file");
  t.match(told, /values\/drop .* only a user who may read it/);
  t.match(told, /textfile\/drop.prom .* only a user who may read it/);
  t.notMatch(told, /hidden|3133/);
  t.match(await w.sh(`echo 'secret{n="1"} 2' > textfile/b.prom; cat self/errors`), 'published by textfile/hidden.prom');
});

t.test('a file that a program makes private is closed to those who had it open', async (t) => {
  const w = await mounted(t, { source: false, args: ['--allow-other'] });
  const program = nodeProgram(w);
  await program.do(`await join({ name: 'shop' }); fs.file('a', () => 'old'); fs.file('b', () => 'old')`);
  const script = `
import os, sys
fds = [os.open('shop/' + name, os.O_RDONLY) for name in 'ab']
print([os.pread(fd, 9, 0) for fd in fds], flush=True); sys.stdin.readline()
for fd in fds:
    try: print(os.pread(fd, 9, 0))
    except OSError as error: print(error.strerror)`;
  const reader = w.start([...AS_NOBODY, '/usr/bin/python3', '-c', script], { input: null });
  await reader.shows('old');
  await program.do(`fs.file('a', () => 'secret', { mode: 0o600 }); fs.file('b', () => 'new')`);
  await w.sh('ls shop');
  reader.stdin.write('\n');
  await reader.shows("b'new'");
  t.match(reader.stdout, "Permission denied\nb'new'");
});

// Ordinary commands that must keep on a default mount what they keep in a plain folder.
import t from 'tap';
import { AS_NOBODY, DRIVERS, KERNEL_MODES, mounted } from '../support/mount.js';

const NOBODY = AS_NOBODY.join(' ');

t.test('a rewrite is unfinished only if its opener was killed, or nobody wrote after a death', async (t) => {
  const w = await mounted(t);
  const dies = `sh -c 'echo one; kill $$'`;
  for (const [command, expected] of [
    [`bash -c 'timeout .5 sh -c "echo one; sleep 5"; echo done' > f`, /^(one\n)?done\n$/],
    [`bash -c 'find /none /usr | head -0; echo done' > f 2>&1`, /none.*\ndone\n$/],
    [`bash -c 'find /none /usr | head -0; true' > f 2>&1`, /none/],
    [`{ ${dies}; echo done; } > f`, /^one\ndone\n$/],
    [`{ echo first; ${dies}; } > f`, /^old\n$/],
    [`bash -c '(sleep 0.2; echo late) & echo half; kill $$' > f; sleep 0.5`, /^old\n$/],
  ])
    t.match((await w.try(`echo old > f; ${command}; cat f`)).stdout, expected, command);
});

for (const driver of Object.keys(DRIVERS)) {
  t.test(`overlapping rewrites and empty files, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    for (const start of ['echo old > f', ': > f', 'rm -f f'])
      for (const command of [`sh -c 'echo problem >&2' > f 2> f`, `sh -c 'echo problem' > f 2> f`])
        t.equal(await w.sh(`${start}; ${command}; cat f`), 'problem\n', `${start}; ${command}`);
    t.equal(await w.sh('exec 3> f; echo a > f; exec 3>&-; cat f; : > f; cat f'), 'a\n', 'a later one still empties it');

    await w.sh(': > f');
    const job = w.bg(`exec sh -c 'seq 3; echo ready >&2; exec sleep 99' > f`);
    await job.shows('ready');
    t.equal(await w.sh('cat f'), '1\n2\n3\n', 'output to an empty file shows at once');
    await job.kill();
    t.equal(await w.sh('cat f'), '1\n2\n3\n', 'and outlives its writer');
    t.equal(await w.sh(': > f; exec 3> f; echo a >&3; echo X >> f; echo b >&3; exec 3>&-; cat f'), 'a\nb\nX\n');
    t.equal(await w.sh(': > f; { echo X >> f; echo a; sed s/X/Y/ f; } > f; sed /a/d f'), 'X\n', 'and is append-safe');
  });
}

t.test('output to an empty file shows and stays although someone appends', async (t) => {
  const w = await mounted(t);
  await w.sh(': > f');
  const job = w.bg(`exec > f; echo a; echo X >> f; echo b; echo ready >&2; read; echo c; kill -9 $$`, { input: null });
  await job.shows('ready');
  await w.py(`until(lambda: read('f') == 'a\\nb\\nX\\n'); out(0)`);
  job.stdin.end('\n');
  await job.done;
  t.equal(await w.sh('cat f'), 'a\nb\nc\nX\n');
  t.equal(await w.sh(`: > f; sh -c 'echo 1 > /dev/stderr; echo 2 > /dev/stderr' 2> f; cat f`), '2\n');
});

for (const [how, options] of [
  ...KERNEL_MODES.map((driver) => [driver, { driver }]),
  ['without CAP_SYS_PTRACE', { wrap: ['setpriv', '--bounding-set=-sys_ptrace'] }],
]) {
  t.test(`writes that a commit or a mapped page could erase, ${how}`, async (t) => {
    const w = await mounted(t, options);
    const held = await w.py(`
      write('f', 'old'); held, found = os.open('f', os.O_RDWR), set()
      for i in range(30):
          write('f', 'aaaa'); os.pwrite(held, b'X', 0); os.fsync(held); found.add(read('f'))
      found.add(subprocess.check_output('{ /bin/echo -n b; cat f; } > f; cat f', shell=True, text=True))
      out(sorted(found))`);
    t.same(held, ['Xaaa', 'bXaaa'], 'a held writer, just after a close');

    const mapped = await w.py(`
      found = []
      for mode, other, at in [('a+b', 'r+b', 3), ('a+b', 'ab', 0), ('r+b', 'ab', 0), ('r+b', 'a+b', 0)]:
          write('m', 'abcde')
          with open('m', mode) as first, mmap.mmap(first.fileno(), 0) as pages, open('m', other, 0) as second:
              pages[0] = ord('M'); os.pwrite(second.fileno(), b'W', at); os.stat('m'); first.read(); pages[1] = ord('N'); pages.flush()
          found.append(read(SRC + '/m'))
      out(found)`);
    t.same(mapped, ['MNcWe', 'MNcdeW', 'MNcdeW', 'MNcdeW']);
  });
}

t.test('a held writer loses nothing because some other open file shows the inode number of a rewrite', async (t) => {
  const rounds = `
    def rounds():
        found = set()
        for i in range(5):
            write('f', 'aaaa'); os.pwrite(held, b'X', 0); os.fsync(held); found.add(read('f'))
        return sorted(found)
    write('f', 'old'); held = os.open('f', os.O_RDWR)`;

  const onTwoDisks = (w) => w.sh('mkdir other; mount -t tmpfs tmpfs src; mount -t tmpfs tmpfs other');
  const elsewhere = await mounted(t, { before: onTwoDisks });
  const others = `others = [open(os.environ['DIR'] + '/other/%d' % n, 'w') for n in range(100)]`;
  t.same(await elsewhere.py(`${rounds}; ${others}; out(rounds())`), ['Xaaa'], 'on another filesystem');

  // ext4 gives the number of a scratch file to the next, while a writer that was copied back still shows it.
  const onExt4 = (w) => w.sh('truncate -s 32M disk; mkfs.ext4 -q disk; mount -o loop disk src');
  const same = await mounted(t, { before: onExt4 });
  const found = await same.py(`${rounds}
    write('g', 'old'); os.link('g', 'twin'); other = open('g', 'wb', 0); other.write(b'new'); os.fsync(other.fileno())
    out(rounds())`);
  t.same(found, ['Xaaa'], 'on this mount');
});

t.test('a killed writer is recognised without CAP_SYS_PTRACE', async (t) => {
  const w = await mounted(t, { wrap: ['setpriv', '--bounding-set=-sys_ptrace'], args: ['--allow-other'] });
  const python = (end) =>
    `/usr/bin/python3 -c 'import os, threading, time; os.write(1, b"new"); threading.Thread(target=lambda: ${end}).start(); time.sleep(9)'`;
  for (const user of [NOBODY, ''])
    for (const [command, expected] of [
      [`sh -c 'printf new; kill -9 $$'`, 'old'],
      [`sh -c 'printf new; kill -TERM $$'`, 'old'],
      [`sh -c 'printf new; kill -SEGV $$'`, 'old'],
      [`sh -c 'printf new; exit 3'`, 'new'],
      [python('os.kill(os.getpid(), 9)'), 'old'],
      [python('os._exit(0)'), 'new'],
    ])
      t.equal((await w.try(`printf old > f; ${user} ${command} > f; cat f`)).stdout, expected, `${user} ${command}`);
});

t.test('descriptors that a rewrite has left behind go on working once the file is deleted', async (t) => {
  const w = await mounted(t);
  const outcomes = await w.py(`
    outcomes = []
    for remove in [lambda: os.unlink('f'), lambda: (write('g', 'other'), os.rename('g', 'f'))]:
        write('f', 'old'); held = os.open('f', os.O_RDONLY); write('f', 'new'); assert read('f') == 'new'; remove()
        outcomes += [code(fcntl.flock, held, fcntl.LOCK_EX), code(os.fchmod, held, 0o600), code(os.utime, held)]
        outcomes += [code(read, '/proc/self/fd/%d' % held), os.pread(held, 9, 0).decode()]; os.close(held)
    out(outcomes)`);
  t.strictSame(outcomes, Array(2).fill(['ok', 'ok', 'ok', 'ok', 'old']).flat());
});

t.test('a writer on the source is never left behind by a swap', async (t) => {
  const w = await mounted(t, { wrap: ['setpriv', '--bounding-set=-lease'] });
  const script = 'exec 3>> $SRC/f; echo new > f; cat f > /dev/null; echo direct >&3; cat $SRC/f';
  t.equal(await w.sh(`echo old > f; chown 12 f; ${script}`), 'new\ndirect\n', 'when no lease can be taken');
  t.equal(
    await w.sh(`rm f; echo old > f; exec 4>> f; ${script}; echo held >&4; cat $SRC/f`),
    'new\ndirect\nnew\ndirect\nheld\n',
    'when the mount has an appender too',
  );
});

t.test('a rewrite or an edit by someone outside the group drops set-gid', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh('cd $SRC; echo a | tee a b c d; : > e; ln b link; chgrp 65534 d; chmod 2666 a b c d e');
  await w.sh(`${NOBODY} sh -ec 'for f in a b c@line/1 d e; do echo x > $f; done'`);
  t.equal(await w.sh('stat -c %a a b c d e | xargs'), '666 666 666 2666 666\n');
});

for (const driver of KERNEL_MODES) {
  t.test(`times, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    await w.sh('cd $SRC; mkdir d; echo old | tee f d/f d/linked; ln d/linked link; touch -d @1000 . d');
    const births = await w.sh('stat -c %.9W $SRC/f $SRC/d/f');
    await w.sh('for f in f d/f d/linked d/f@line/1; do echo new > $f; done; cat f d/*');
    t.equal(await w.sh('stat -c %.9Y $SRC $SRC/d | uniq'), '1000.000000000\n', 'a rewrite leaves its folder alone');
    t.notMatch(births, /^0/m);
    t.equal(await w.sh('stat -c %.9W f d/f'), births, 'and keeps the birth time');
    // The mount hides what its own renames did to the folder's ctime.
    const describe = (top) =>
      `stat -c '%t %T %s %b %f %u %g %h %i %.9X %.9Y %.9W' ${top}/{device,d,link}; stat -c %.9Z ${top}/{device,link}`;
    t.equal(await w.sh(`mknod $SRC/device c 259 300; sleep 1; ${describe('.')}`), await w.sh(describe('$SRC')));

    const moved = await w.py(`
      import ctypes
      libc, found = ctypes.CDLL(None), []
      libc.mmap.restype = ctypes.c_void_p
      for close_first in [False, True]:
          os.utime('f', (5, 5)); fd = os.open('f', os.O_RDWR)
          at = ctypes.c_void_p(libc.mmap(None, 1, 3, 1, fd, 0))
          if close_first: os.close(fd)
          os.stat('f'); ctypes.memset(at, 88, 1); libc.msync(at, 1, 4); libc.munmap(at, 1)
          if not close_first: os.close(fd)
          found.append(os.stat('f').st_mtime > 5)
      out(found)`);
    t.same(moved, [true, true], 'a mapped write shows in mtime at once');
  });
}

t.test('files whose size says nothing, below the source', async (t) => {
  const before = (w) => w.sh('mkdir src/proc; mount -t proc proc src/proc; livefs mount src/stats --daemon');
  const w = await mounted(t, { before });
  t.equal(await w.sh('cat proc/version'), await w.sh('cat /proc/version'));
  t.match(await w.sh('cat stats/host/loadavg'), /^\d/);
});

t.test('a rewrite that only grows the file hears at its close that there is no room', async (t) => {
  const w = await mounted(t, { before: (w) => w.sh('mount -t tmpfs -o size=1m tmpfs src') });
  await w.sh('echo old > f; ln f link');
  const script = `fd = os.open('f', os.O_WRONLY | os.O_TRUNC); os.ftruncate(fd, 2 << 20); out([code(os.close, fd), read('f')])`;
  t.same(await w.py(script), ['ENOSPC', 'old\n']);
});

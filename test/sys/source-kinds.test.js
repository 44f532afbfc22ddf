import t from 'tap';
import { mounted, mountsUnder, ROOT } from '../support/mount.js';
import { withShare } from '../support/share.js';

async function oddSource(w) {
  await w.start([process.execPath, `${ROOT}/test/support/odd-source.cjs`, w.src]).shows('ready');
}

for (const driver of ['kernel without passthrough', 'fuse-native']) {
  t.test(`a source's errors and block counts come through: ${driver}`, async (t) => {
    const w = await mounted(t, { driver, before: oddSource });
    const codes = ['EDQUOT', 'EUCLEAN', 'ENOKEY', 'ENOSPC', 'ESTALE'];
    const write = `
      import errno
      write = lambda name, size: os.write(os.open(str(getattr(errno, name)), os.O_WRONLY), bytes(size))
      out([[code(write, name, size) for name in ${JSON.stringify(codes)}] for size in (1, 1 << 20)])`;
    t.same(await w.py(write), [codes, codes]);
    const df = (folder) => w.sh(`df -B1 --output=size,used,avail ${folder} | tail -1 | xargs`);
    t.same([await df('$MNT'), await df('$SRC')], Array(2).fill('4096000 1024000 2048000\n'));
  });
}

for (const driver of ['fuse-native', 'fuse-napi']) {
  t.test(`times reach the source as they were given: ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    const script = `
      touch f; ln -s f link; touch -a -d @1.000000007 $SRC/f
      for time in 978307200 978307200.999999999 -1.5; do touch -m -d @$time f; stat -c '%.9X %.9Y' $SRC/f; done
      touch -h -d @5.000000001 link; stat -c %.9Y $SRC/link $SRC/f`;
    t.same((await w.sh(script)).trim().split('\n'), [
      '1.000000007 978307200.000000000',
      '1.000000007 978307200.999999999',
      '1.000000007 -1.500000000',
      '5.000000001',
      '-1.500000000',
    ]);
  });
}

// debugfs has an automount of its own, `tracing`, which needs no daemon.
for (const [driver, args, entering] of [
  ['kernel', [], 'cd tracing; ls | grep -x README'],
  ['kernel', ['--allow-other'], 'basename $(ls tracing/README)'],
  ['fuse-native', [], 'ls tracing | grep -x README'],
]) {
  t.test(`only going into a folder triggers its automount: ${driver}, ${entering}`, async (t) => {
    const w = await mounted(t, { driver, args, before: (w) => w.sh('mount -t debugfs none src') });
    await w.sh('ls -l; stat tracing');
    t.same(mountsUnder(w.src), [w.src]);
    t.equal(await w.sh(entering), 'README\n');
  });
}

t.test('a rewrite on a share keeps a hard link that the share has yet to count', async (t) => {
  const { w } = await withShare(t, 'share', { files: { f: 'old\n' } });
  t.equal(await w.sh('cd share; ln f g; echo new > f; cat f $FAR/g'), 'new\nnew\n');
});

t.test('a folder on a share can be removed right after a log in it was appended to and read', async (t) => {
  const { w } = await withShare(t, 'share');
  const script = `cd share; mkdir d; echo 1 > d/log; echo 2 >> d/log; cat d/log; (echo 3 >> d/log) & wait; sleep 0.1; rm -r d; ls -A`;
  t.equal(await w.sh(script), '1\n2\n');
});

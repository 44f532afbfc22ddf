import t from 'tap';
import { AS_NOBODY, mounted } from '../support/mount.js';
import { killedWriting, smallDisk } from '../support/history.js';

const VERSIONS = 'for n in 1 2 3 4; do head -c 20M /dev/zero > old$n; : > old$n; done';
const TAKERS = {
  'a new file': 'dd if=/dev/zero of=big bs=1M count=170 status=none',
  'small writes by a user': `${AS_NOBODY.join(' ')} dd if=/dev/zero of=big bs=64K count=2720 status=none`,
  appends: 'dd if=/dev/zero bs=1M count=170 status=none >> big',
  fallocate: 'fallocate -l 170M big',
  'a staged rewrite': 'echo > big.atomic; dd if=/dev/zero of=big.atomic bs=1M count=170 status=none',
  'the copy of an edit': `(echo one; head -c 85M /dev/zero) > big; echo 1 > big@line/1; test "$(head -1 big)" = 1`,
};

t.test('versions make way for what fits on the disk without them', async (t) => {
  const w = await mounted(t, { protect: true, before: smallDisk('190M'), args: ['--atomic', '*.atomic'] });
  for (const [name, script] of Object.entries(TAKERS)) {
    await w.sh('rm -f big* old*; livefs forget .');
    await w.sh(`until [ $(df --output=avail -BM "$SRC" | tr -dc 0-9) -gt 185 ]; do sleep 0.1; done`);
    await w.sh(VERSIONS);
    t.ok((await w.metric('livefs_history_bytes')) > 80 << 20);
    t.match(await w.try(script), { status: 0, stderr: /^$/ }, name);
  }
});

t.test('no version goes for what cannot fit, takes no room, or lies on another disk', async (t) => {
  const before = (w) =>
    smallDisk('190M')(w).then(() => w.sh('mkdir src/other; mount -t tmpfs -o size=200M x src/other'));
  const w = await mounted(t, { protect: true, before });
  await w.sh(`${VERSIONS}; ! fallocate -l 1G big 2> /dev/null; truncate -s 170M big; fallocate -p -l 170M big`);
  await w.sh('fallocate -l 170M other/big');
  t.ok((await w.metric('livefs_history_bytes')) > 80 << 20);
});

t.test('versions give up their inodes too', async (t) => {
  const before = (w) => w.sh('mount -t tmpfs -o size=190M,nr_inodes=400 tmpfs src');
  const w = await mounted(t, { protect: true, before });
  await w.sh('for n in {1..10}; do for v in {1..15}; do echo $v > f$n; done; done');
  t.ok((await w.metric('livefs_history_versions')) > 100);
  t.match(await w.try('mkdir d{1..360}'), { status: 0, stderr: /^$/ });
});

t.test('without history, so does the output of a killed rewrite', async (t) => {
  const w = await mounted(t, { before: smallDisk('190M') });
  await w.sh(`echo old > f; ${killedWriting('f', 'head -c 80M /dev/zero')}`);
  t.equal(await w.sh('stat -c %s f@history/1'), `${80 << 20}\n`);
  t.match(await w.try(TAKERS['a new file']), { status: 0, stderr: /^$/ });
});

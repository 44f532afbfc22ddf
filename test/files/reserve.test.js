import t from 'tap';
import { AS_NOBODY, mounted } from '../support/mount.js';

const MIB = 1 << 20;
const DD = 'dd if=/dev/zero of=f status=none';

/** Each fills the disk through the file f, which has one line. */
const WAYS = {
  'small writes': `${DD} bs=16k conv=notrunc`,
  'large writes': `${DD} bs=1M conv=notrunc`,
  appends: `${DD} bs=1M conv=notrunc oflag=append`,
  'a new file': `rm f; ${DD} bs=1M`,
  'a rewrite, in small writes': `${DD} bs=16k count=1280`,
  'a rewrite, in large writes': `${DD} bs=1M count=20`,
  fallocate: 'fallocate -l 20M f',
  'fallocate in a rewrite': `python3 -c "import os; os.posix_fallocate(os.open('f', os.O_WRONLY | os.O_TRUNC), 0, 20 << 20)"`,
};

const NOBODY = AS_NOBODY.join(' ');

/** A mount over a disk of about 26 MiB, of which a user gets 11. */
async function overSmallDisk(t, driver) {
  const before = (w) =>
    w.sh(`
      mkdir ram; mount -t tmpfs tmpfs ram; truncate -s 28M ram/disk
      mkfs.ext4 -q -b 4096 -m 50 -O ^has_journal ram/disk; mount -o loop ram/disk src; chmod 777 src`);
  const w = await mounted(t, { driver, before, args: ['--allow-other'] });
  return {
    w,
    // What a failed rewrite had written is freed after its close.
    reset: () =>
      w.sh(`
        rm -f f g; sync -f $SRC; until [ $(stat -f -c %a $SRC) -gt 2500 ]; do sleep 0.01; done
        ${NOBODY} sh -c 'echo a > f'; chmod 666 f`),
    size: async () => 512 * Number(await w.sh('stat -c %b f > /dev/null; head -c 1 f > /dev/null; stat -c %b $SRC/f')),
    run: (prefix, script) => w.try(`${prefix} bash -c "$SCRIPT"`, { env: { SCRIPT: script } }),
  };
}

async function checkWays(t, { reset, size, run }, ways) {
  for (const [way, script] of Object.entries(ways)) {
    await reset();
    t.match((await run(NOBODY, script)).stderr, /No space left/, way);
    t.ok((await size()) < 12 * MIB, 'is stopped at the reserve');
    await reset();
    await run('', script);
    t.ok((await size()) >= 20 * MIB, 'and root is not');
  }
}

t.test("root's reserved blocks are root's alone", async (t) => {
  const disk = await overSmallDisk(t, 'kernel');
  const { w, reset, size, run } = disk;
  await checkWays(t, disk, WAYS);

  // The kernel writes with the credentials of whoever opened the file first.
  for (const [holder, writer, within] of [
    ['', NOBODY, (bytes) => bytes > 8 * MIB && bytes < 12 * MIB],
    [NOBODY, '', (bytes) => bytes > 20 * MIB],
  ]) {
    await reset();
    const holding = w.bg(`exec ${holder} bash -c 'exec 3<> f; echo ready; exec sleep 600'`);
    await holding.shows('ready');
    await run(writer, WAYS['large writes']);
    t.ok(within(await size()), `while ${holder ? 'nobody' : 'root'} has the file open`);
    await holding.kill();
  }

  await reset();
  await run(NOBODY, 'seq 900000 > f; sync f');
  t.match((await run(NOBODY, 'echo x | dd of=f@line/1 status=none')).stderr, /No space left/, 'a line edit');

  await reset();
  await run(NOBODY, `ln f g; python3 -c "f = open('f', 'w'); f.truncate(13 << 20); f.close()"`);
  t.ok((await size()) < 12 * MIB, 'a sparse rewrite that is copied back');

  await reset();
  await w.bg(`exec ${NOBODY} bash -c 'exec 3> f; echo ready; exec sleep 600'`).shows('ready');
  const owners = await w.sh(`find /proc/${w.pid}/fd -lname "$SRC/#*" -exec stat -L -c %u {} +`);
  t.equal(owners, '65534\n', "staged bytes count towards the owner's quota");
});

t.test('the same, when livefs does the writing', async (t) => {
  const mapped = `
import mmap
f = open('f', 'r+b'); f.truncate(20 << 20)
m = mmap.mmap(f.fileno(), 0); m.write(bytes(20 << 20)); m.flush()`;
  await checkWays(t, await overSmallDisk(t, 'kernel without passthrough'), {
    'small writes': WAYS['small writes'],
    'large writes': WAYS['large writes'],
    'a map': `python3 -c "${mapped}"`,
  });
});

t.test('the space of a large file is free when the call that removed it returns', async (t) => {
  const { w } = await overSmallDisk(t, 'kernel');
  const late = await w.py(`
    def free(): return os.statvfs(SRC).f_bfree
    def is_late(remove):
        write('small', ''); before = free()
        with open(SRC + '/large', 'wb') as file: file.write(bytes(20 << 20)); os.fsync(file.fileno())
        remove(); late = free() < before
        code(os.unlink, 'large'); return late
    out([sum(is_late(remove) for _ in range(10)) for remove in (lambda: os.unlink('large'), lambda: os.rename('small', 'large'))])`);
  t.strictSame(late, [0, 0]);
});

t.test("O_SYNC holds for a writer who is kept from another user's passthrough", async (t) => {
  const { w, reset, run } = await overSmallDisk(t, 'kernel');
  await reset();
  await w.bg('exec 3< f; echo ready; exec sleep 600').shows('ready');
  const tracer = w.bg(`exec strace -f -e trace=fsync -p ${w.pid} 2>&1`);
  await tracer.shows('attached');
  await run(NOBODY, `${DD} bs=1 count=1 conv=notrunc oflag=sync`);
  await t.resolves(tracer.shows('fsync('));
  await tracer.kill('SIGTERM');
});

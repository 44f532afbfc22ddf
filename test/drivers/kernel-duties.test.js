// What the kernel leaves to a FUSE server, or asks of it in the middle of another call.
import t from 'tap';
import { AS_NOBODY, mounted } from '../support/mount.js';

const NOBODY = AS_NOBODY.join(' ');

t.test('a file with capabilities can be written by a server that cannot remove them', async (t) => {
  const w = await mounted(t, { wrap: ['setpriv', '--bounding-set=-setfcap'] });
  await w.sh('cd $SRC; for f in a b; do echo old > $f; setcap cap_net_bind_service=ep $f; done');
  t.equal(await w.sh('echo new > a; truncate -s 2 b; cat a b; getcap $SRC/a $SRC/b'), 'new\nol');
});

t.test('other users get in where the source has no ACLs', async (t) => {
  const before = (w) => w.sh('mount -t ramfs -o mode=755 none src; echo a > src/f');
  const w = await mounted(t, { before, args: ['--allow-other'] });
  t.equal(await w.sh(`${NOBODY} sh -c 'ls; cat f'`), 'f\na\n');
});

t.test('a new ACL shows in the mode at once', async (t) => {
  const w = await mounted(t);
  t.equal(await w.sh('touch f; chmod 644 f; stat -c %a f; setfacl -m u:nobody:rwx f; stat -c %a f'), '644\n674\n');
});

t.test('a writer outside the group drops set-gid, and one inside keeps it', async (t) => {
  const w = await mounted(t, { args: ['--allow-other'] });
  await w.sh('cd $SRC; echo a | tee a b c; chgrp 65534 c; chmod 2666 a b c');
  await w.sh(`${NOBODY} sh -ec 'echo x 1<> a; echo x >> b; echo x >> c'`);
  t.equal(await w.sh('cd $SRC; stat -c %a a b c'), '666\n666\n2666\n');
});

t.test("fstat shows a name's coming and going at once, on each of the kernel's inodes for a file", async (t) => {
  const w = await mounted(t, { driver: 'kernel without passthrough', protect: true });
  const found = await w.py(`
    def links_after(name, change):
        write(name, ''); write('new', '')
        appender = subprocess.Popen(['sh', '-c', 'exec 3>> $0; echo; read x', name], stdin=-1, stdout=-1)
        appender.stdout.readline()
        first = os.open(name, os.O_RDWR); fcntl.flock(first, fcntl.LOCK_SH); os.fstat(first)
        second = os.open(name, os.O_RDWR); os.fstat(first); change(name)
        links = [os.fstat(fd).st_nlink for fd in (first, second)]
        appender.kill()
        return links
    out([links_after('a', os.unlink), links_after('b', lambda name: os.rename('new', name)),
         links_after('c', lambda name: os.link(name, 'd'))])`);
  t.strictSame(found.map(String), ['0,0', '0,0', '2,2']);
});

t.test('a file that was replaced behind the mount', async (t) => {
  const w = await mounted(t, { args: ['--allow-other', '--no-kernel-passthrough'] });
  const replace = 'echo old > $SRC/f; echo new > $SRC/n; chmod 666 $SRC/[fn]; stat f > /dev/null; mv $SRC/n $SRC/f';
  t.equal(await w.sh(`${replace}; ${NOBODY} sh -c 'echo mine > f'; cat f`), 'mine\n', 'is rewritten by another user');

  const status = await w.py(`
    import mmap
    write(SRC + '/mapped', 'A' * 9000)
    write(SRC + '/o', '1'); read('o'); write(SRC + '/p', '2'); os.rename(SRC + '/p', SRC + '/o'); os.stat('o')
    with open('mapped') as old:
        pages = mmap.mmap(old.fileno(), 0, prot=mmap.PROT_READ)
    with open('mapped', 'w'):
        out(pages[8000])`);
  t.equal(status, 65, "leaves no mark on the next open: another file's old mapping survives its rewrite");
});

t.test('large reads without passthrough give the bytes of the file, also while it shrinks and grows', async (t) => {
  const w = await mounted(t, { driver: 'kernel without passthrough' });
  const wrong = await w.py(`
    data = random.Random(1).randbytes((6 << 20) + 123)
    def whole():
        with open('f', 'rb', 0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            return b''.join(iter(lambda: file.read(1 << 20), b''))
    def resize():
        while not os.path.exists(SRC + '/stop'):
            size = random.randrange(1 << 20, len(data))
            os.ftruncate(fd, size); os.pwrite(fd, data[size:], size)
    fd = os.open(SRC + '/f', os.O_WRONLY | os.O_CREAT); os.write(fd, data)
    before = whole() != data
    resizer = fork(resize)
    during = sum(whole()[:1 << 20] != data[:1 << 20] for _ in range(60))
    write(SRC + '/stop', ''); join([resizer]); time.sleep(1)
    out([before, during, whole() != data])`);
  t.strictSame(wrong, [false, 0, false]);
  t.ok((await w.metric('livefs_read_bytes_total')) >= 12 << 20);
});

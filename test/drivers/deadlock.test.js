// With one thread in the pool, any wait for the kernel that takes place there stops the mount at once.
import fs from 'node:fs';
import t from 'tap';
import { mounted } from '../support/mount.js';

const RENAMING = fs.readFileSync(new URL('../support/renaming.sh', import.meta.url), 'utf8');
const wrap = ['env', 'UV_THREADPOOL_SIZE=1'];

t.test('edits of open files, beside a rename that waits for a commit', async (t) => {
  const w = await mounted(t, { wrap });
  t.equal(await w.sh(`set -- 3 5000000\n${RENAMING}`), '24 1 24 3 24 x\nx 2\n');
});

t.test('locks that drop the pages of a file whose large writes need the pool', async (t) => {
  const w = await mounted(t, { wrap, driver: 'kernel without passthrough' });
  const counts = await w.py(`
    write('f', '\\0' * (4 << 20))
    def work(n):
        fd = os.open('f', os.O_RDWR); pages = mmap.mmap(fd, 0)
        for i in range(40):
            fcntl.lockf(fd, fcntl.LOCK_EX, 1, n)
            pages[n << 20:(n + 1) << 20] = bytes([i]) * (1 << 20); os.utime(SRC + '/f')
            fcntl.lockf(fd, fcntl.LOCK_UN, 1, n)
        pages.flush()
    join([fork(work, n) for n in range(4)]); out(read('f').count(chr(39)))`);
  t.equal(counts, 4 << 20);
});

// The kernel pads a cached page with zeros after the end of the file. No reader may be given them.
import t from 'tap';
import { KERNEL_MODES, mounted } from '../support/mount.js';
import { sized } from '../support/size.js';

for (const driver of KERNEL_MODES) {
  t.test(`a reader that races a truncation gets only what was written, ${driver}`, async (t) => {
    const w = await mounted(t, { protect: true, driver });
    const script = `
    import threading
    def race(name, flags):
        write(name, '12345'); seen, done = set(), threading.Event()
        def look():
            while not done.is_set(): seen.add(read(name))
        readers = [threading.Thread(target=look) for _ in range(3)]
        for reader in readers: reader.start()
        for _ in range(${sized(3000, 400)}):
            fd = os.open(name, os.O_WRONLY | flags)
            if not flags: os.ftruncate(fd, 0)
            os.write(fd, b'12345'); os.close(fd); time.sleep(0.0003)
        done.set()
        for reader in readers: reader.join()
        return sorted(seen - {''})
    out([race('opened', os.O_TRUNC), race('cut', 0)])`;
    t.same(await w.py(script, { timeout: 300_000 }), [['12345'], ['12345']]);
  });

  t.test(`once an append has returned, the cached page has no zeros in its place, ${driver}`, async (t) => {
    const w = await mounted(t, { protect: true, driver });
    const seen = await w.py(`
    import ctypes
    write('log', 'a'); held, seen = open('log', 'rb', 0), []
    pages = mmap.mmap(held.fileno(), 0, access=mmap.ACCESS_COPY)
    start = ctypes.addressof(ctypes.c_char.from_buffer(pages))
    for letter in 'bcd':
        size = len(os.pread(held.fileno(), 9, 0)); write('log', letter, 'a')
        seen.append(ctypes.string_at(start, size + 1).decode())
    out(seen)`);
    t.same(seen, ['ab', 'abc', 'abcd']);
  });
}

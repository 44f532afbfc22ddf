// The kernel pads a cached page with zeros after the end of the file. No reader may be given them.
import t from 'tap';
import { KERNEL_MODES, mounted } from '../support/mount.js';
import { sized } from '../support/size.js';

const RACE = `
    LINE = b'12345\\n'
    def put(name, flags, text=LINE, cut=False):
        fd = os.open(name, os.O_WRONLY | os.O_CREAT | flags)
        if cut: os.ftruncate(fd, 0)
        os.write(fd, text); os.close(fd)
    def race(name, change, reader):
        put(name, 0); held, end = os.open(name, os.O_RDONLY), time.time() + ${sized(20, 3)}
        if (child := os.fork()) == 0:
            while time.time() < end:
                if b'\\0' in reader(name, held): os._exit(1)
            os._exit(0)
        while time.time() < end: change(name); time.sleep(0.0003)
        return 'zeros' if os.waitpid(child, 0)[1] else 'text'
    def afresh(name, held):
        with open(name, 'rb', 0) as file: return file.read(999)`;

for (const driver of KERNEL_MODES)
  t.test(`a reader that races a truncation gets only what was written, ${driver}`, async (t) => {
    const w = await mounted(t, { protect: true, driver });
    const found = await w.py(
      `${RACE}
    out([race('opened', lambda name: put(name, os.O_TRUNC), afresh), race('cut', lambda name: put(name, 0, cut=True), afresh)])`,
      { timeout: 120_000 },
    );
    t.same(found, ['text', 'text']);
  });

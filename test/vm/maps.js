// Runs in the guest: what depends on the kernel's release, or on the size of its pages.
import os from 'node:os';
import t from 'tap';
import { mounted } from '../support/mount.js';

const [major, minor] = os.release().split('.').map(Number);
const mapsDirectIo = major > 6 || (major === 6 && minor >= 6);
const w = await mounted(t, { protect: true, driver: 'kernel without passthrough' });

t.test('which files can be mapped', async (t) => {
  const found = await w.py(`
    def mapped(name, flags):
        with open(name, 'rb') as file:
            try: return mmap.mmap(file.fileno(), 2, flags, mmap.PROT_READ)[:].decode()
            except OSError as error: return errno.errorcode[error.errno]
    write('f', 'v1'); write('f', 'ab\\ncd\\n'); write('.livefs/values/v', '12'); write('log', 'xy', 'a')
    names = ['f', 'f@line/2', 'f@history/1', '.livefs/values/v', 'log']
    out([[mapped(name, flags) for name in names] for flags in (mmap.MAP_PRIVATE, mmap.MAP_SHARED)])`);
  const all = ['ab', 'cd', 'v1', '12', 'xy'];
  t.same(found[0], all, 'privately');
  t.same(found[1], mapsDirectIo ? all : ['ab', 'ENODEV', 'ENODEV', 'ENODEV', 'ENODEV'], 'shared');
});

t.test('writing a shared map back keeps what was appended to its last page', async (t) => {
  const found = await w.py(`
    write('m', 'old')
    with open('m', 'r+b') as file, mmap.mmap(file.fileno(), 0) as pages:
        pages[0] = ord('O'); write('m', 'a' * 70000, 'a'); os.stat('m'); os.fstat(file.fileno()); pages[1] = ord('L'); pages.flush()
    out([read(SRC + '/m')[:4], read(SRC + '/m').count('a')])`);
  t.same(found, ['OLda', 70000]);
});

// Test files of the suite, on Linux 6.1. VM_TESTS names others, from the top of the checkout.
import t from 'tap';
import { Machine } from './guest.js';

const FILES =
  process.env.VM_TESTS ||
  'test/vm/maps.js test/drivers/cache*.test.js test/passthrough/everyday.test.js test/carry/append{s,-rule}.test.js';
/** The emulator takes some thirty times as long, so of these files only some tests run. */
const ONLY = { 'test/carry/appends.test.js': '/protected/' };

/** What an encrypted folder needs. */
const CIPHERS = ['sha512_generic', 'ecb', 'xts', 'cts'];

const guest = await new Machine(t).boot({ modules: ['loop', 'overlay', ...CIPHERS] });
t.comment(await guest.sh('uname -srm; node --version'));
for (const file of (await guest.sh(`cd /opt/livefs; ls -U ${FILES}`)).split('\n'))
  t.test(file, (t) => guest.passes(t, file, ONLY[file] ?? process.env.VM_GREP));

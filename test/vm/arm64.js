// A short run on arm64, with pages of 16 KiB.
import t from 'tap';
import { Machine } from './guest.js';

const guest = await new Machine(t, 'arm64').boot();
t.comment(await guest.sh('uname -srm; node --version'));
t.equal(await guest.sh('getconf PAGESIZE'), '16384');
for (const file of ['test/vm/maps.js', 'test/vm/tour.js']) t.test(file, (t) => guest.passes(t, file));

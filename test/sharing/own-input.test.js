import t from 'tap';
import { mounted } from '../support/mount.js';

for (const mode of ['rw-lock', 'exclusive'])
  t.test(`sort f > f in a protected folder, under ${mode}`, async (t) => {
    const w = await mounted(t, { protect: true, args: ['--share', `*=${mode}`, '--atomic', 'staged'] });
    const sort = (f) => w.sh(`printf 'b\\na\\n' > ${f}; ! sort ${f} > ${f}; cat ${f}`);
    t.equal(await sort('staged'), 'b\na\n');
    t.equal(await sort('f'), '');
    t.equal(await w.sh('livefs undo f > /dev/null; cat f'), 'b\na\n');
    t.equal(await w.sh('livefs rewrite f -- sort; cat f'), 'a\nb\n');
  });

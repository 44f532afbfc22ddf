import t from 'tap';
import { ROOT } from '../support/mount.js';
import { withShare } from '../support/share.js';
import { sized } from '../support/size.js';

const wrap = ['env', `NODE_OPTIONS=--require "${ROOT}/test/support/late-answer.cjs"`];
const timeout = 1_200_000;
/** Where the share is, and how many calls lie from one that is made late to the next. */
const SHARES = { 'a folder': ['share', sized(1, 4)], 'the source': ['', sized(1, 7)] };

/** `works` is what late-works.py takes after the server's pid. */
const sweep = (title, place, args, works) =>
  t.test(`whichever call is late, ${title}`, { timeout }, async (t) => {
    const { w } = await withShare(t, place, { wrap, args: ['--history', '100M', ...args] });
    const script = `/usr/bin/python3 "${ROOT}/test/support/late-works.py" "$MNT/${place}" ${w.pid} ${works}`;
    for (const { title, late, faults } of JSON.parse(await w.sh(script, { timeout }))) {
      t.ok(late > 0, `${title}: ${late} calls were late`);
      t.strictSame(faults, [], title);
    }
  });

t.setTimeout(timeout);
t.jobs = 2;
for (const [name, [place, stride]] of Object.entries(SHARES))
  sweep(`work ends as usual and keeps nothing open: ${name}`, place, ['--in-place', 'plain'], stride);
sweep('a deletion is kept once', '', ['--history-deleted', '1d'], `${sized(1, 3)} deletions`);

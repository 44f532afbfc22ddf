import t from 'tap';
import { ROOT } from '../support/mount.js';
import { withShare } from '../support/share.js';
import { sized } from '../support/size.js';

const wrap = ['env', `NODE_OPTIONS=--require "${ROOT}/test/support/late-answer.cjs"`];
const timeout = 1_200_000;
/** Where the share is, and how many calls lie from one that is made late to the next. */
const SHARES = { 'a folder': ['share', sized(1, 4)], 'the source': ['', sized(1, 7)] };

t.setTimeout(timeout);
t.jobs = 2;
for (const [name, [place, stride]] of Object.entries(SHARES))
  t.test(`whichever call is late, work ends as usual and keeps nothing open: ${name}`, { timeout }, async (t) => {
    const { w } = await withShare(t, place, { wrap, args: ['--history', '100M', '--in-place', 'plain'] });
    const script = `/usr/bin/python3 "${ROOT}/test/support/late-works.py" "$MNT/${place}" ${w.pid} ${stride}`;
    for (const { title, late, faults } of JSON.parse(await w.sh(script, { timeout }))) {
      t.ok(late > 0, `${title}: ${late} calls were late`);
      t.strictSame(faults, [], title);
    }
  });

t.test('whichever call is late, a deletion is kept once', { timeout }, async (t) => {
  const { w } = await withShare(t, '', { wrap, args: ['--history', '100M', '--history-deleted', '1d'] });
  const script = `/usr/bin/python3 "${ROOT}/test/support/late-works.py" "$MNT" ${w.pid} ${sized(1, 3)} deletions`;
  for (const { title, late, faults } of JSON.parse(await w.sh(script, { timeout }))) {
    t.ok(late > 0, `${title}: ${late} calls were late`);
    t.strictSame(faults, [], title);
  }
});

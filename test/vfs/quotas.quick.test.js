import { mock } from 'node:test';
import t from 'tap';
import { Quota } from '../../dist/vfs/quotas.js';
import { stopClock } from '../support/harness.js';

const USER = 60001;

/** A pool that one user has filled. Counting it takes `cpuMs` of processor time, and `wallMs` in all. */
function fullPool(t, { cpuMs, wallMs }) {
  const pass = stopClock(t);
  mock.method(process, 'cpuUsage', () => ({ user: cpuMs * 1000, system: 0 }));
  const pool = { held: 100, counts: 0, pass };
  const quota = new Quota({ unit: 'things', code: 'EMFILE', total: () => 100 });
  quota.countWith((add) => {
    pool.counts++;
    pass(wallMs);
    add(USER, pool.held);
  });
  return Object.assign(pool, { allowsOne: () => quota.allows(USER, 1) });
}

t.test('what a refused user gives back is theirs at once, however busy the machine', async (t) => {
  const pool = fullPool(t, { cpuMs: 2, wallMs: 500 });
  t.strictSame(Array.from({ length: 20 }, pool.allowsOne), Array(20).fill(false));
  pool.held = 0;
  t.ok(pool.allowsOne());
});

t.test('a user who keeps asking has a tenth of the time spent on counting', async (t) => {
  const pool = fullPool(t, { cpuMs: 20, wallMs: 20 });
  for (const start = performance.now(); performance.now() - start < 60_000; pool.pass(1)) pool.allowsOne();
  t.ok(pool.counts * 20 > 5900 && pool.counts * 20 < 6300, `${pool.counts} counts`);
  pool.held = 0;
  pool.pass(200);
  t.ok(pool.allowsOne());
});

// How long a read counts, and how long a name may be vacant, on a clock that the test moves.
import { spawn } from 'node:child_process';
import t from 'tap';
import { callerOf, FLAGS, Harness, scratchFolder, stopClock } from '../support/harness.js';

/** A job has read f, and another has appended to it since. */
async function raced(t) {
  const [job, other] = [0, 1].map(() => spawn('cat', { stdio: ['pipe', 'ignore', 'ignore'] }));
  t.teardown(() => [job, other].forEach((child) => child.kill()));
  const [harness, caller] = [new Harness(scratchFolder(t), { inPlace: '*' }), callerOf(job.pid)];
  const pass = stopClock(t);
  await harness.write('f', 'old,', 'w', caller);
  await harness.read('f', caller);
  await harness.write('f', 'X,', 'a', callerOf(other.pid));
  return { harness, caller, pass };
}

for (const [ms, expected] of [
  [59_000, 'new,X,'],
  [61_000, 'new,'],
])
  t.test(`a rewrite ${ms} ms after the read`, async (t) => {
    const { harness, caller, pass } = await raced(t);
    pass(ms);
    await harness.write('f', 'new,', 'w', caller);
    t.equal(await harness.read('f', caller), expected);
  });

t.test('output that is staged to keep clear of appends shows within half a second', async (t) => {
  const { harness, caller, pass } = await raced(t);
  const handle = await harness.open('f', FLAGS.w, caller);
  await handle.write(Buffer.from('new,'), 0, { caller, flags: FLAGS.w, paging: false });
  const shown = async (ms) => (pass(ms), await harness.settled(), harness.read('f', callerOf(process.pid)));
  t.same([await shown(450), await shown(50)], ['old,X,', 'new,X,']);
  await harness.close(handle, caller);
});

// The parts of a rewrite that are decided from facts alone, and so need no mount.
import t from 'tap';
import { PageShadow } from '../../dist/drivers/kernel/page-shadow.js';
import { commitMethod, leavesAlone, mustRestage, verdictAtClose } from '../../dist/rewrite/decisions.js';
import { next } from '../../dist/rewrite/stage-state.js';

t.test('every transition of a rewrite', async (t) => {
  const [node, fresh, failure] = [{}, {}, new Error('full')];
  const states = [
    { kind: 'staged', node, hidden: true },
    { kind: 'committing', node },
    { kind: 'published' },
    { kind: 'displaced' },
    { kind: 'failed', node, failure },
  ];
  const events = [
    ...['queued', 'tookOver', 'committed', 'skipped', 'replaced'].map((on) => ({ on })),
    { on: 'restaged', node: fresh },
    { on: 'failed', failure },
  ];
  const changes = states.flatMap((state) =>
    events.flatMap((event) =>
      next(state, event).kind === state.kind ? [] : `${state.kind} ${event.on} ${next(state, event).kind}`,
    ),
  );
  t.same(changes, [
    'staged queued committing',
    'staged tookOver published',
    'staged failed failed',
    'committing committed published',
    'committing skipped staged',
    'committing failed failed',
    'published replaced displaced',
    'published restaged staged',
    'displaced restaged staged',
  ]);
  t.equal(
    next(states[1], { on: 'skipped' }).hidden,
    false,
    'a node that lookups have been given is never hidden again',
  );
  t.equal(next(states[2], events[5]).node, fresh, 'a restaged rewrite makes a new version');
  t.equal(next(states[4], { on: 'failed', failure: new Error('later') }).failure, failure, 'the first failure stays');
});

t.test('commit or discard', async (t) => {
  const fine = { abandoned: false, failed: false, emptyForWantOfInput: false };
  t.same(verdictAtClose(fine), {});
  t.same(verdictAtClose({ ...fine, abandoned: true, failed: true }), { discard: 'abandoned' });
  t.same(verdictAtClose({ ...fine, failed: true, killedBy: 9 }), { discard: 'failed' });
  t.match(verdictAtClose({ ...fine, killedBy: 9 }), { discard: 'killed', cause: { message: /signal 9/ } });
  t.match(verdictAtClose({ ...fine, emptyForWantOfInput: true }), { discard: 'failed', cause: { code: 'EBUSY' } });
  const empty = { wrote: false, overlapped: false, replacesNothing: false };
  t.same(
    [{}, { overlapped: true }, { overlapped: true, wrote: true }, { replacesNothing: true }].map((facts) =>
      leavesAlone({ ...empty, ...facts }),
    ),
    [false, true, false, true],
  );
});

t.test('swap or copy back, and when to go back to a scratch file', async (t) => {
  const plain = { canCopyMetadata: true, links: 1, sharedInPlace: false, usedBehindTheMount: false };
  t.equal(commitMethod(plain), 'swap');
  for (const facts of [{ canCopyMetadata: false }, { links: 2 }, { sharedInPlace: true }, { usedBehindTheMount: true }])
    t.equal(commitMethod({ ...plain, ...facts }), 'copy', JSON.stringify(facts));
  const alone = { displaced: false, otherRewrites: false, reachesAppends: false };
  t.notOk(mustRestage(alone));
  for (const fact of Object.keys(alone)) t.ok(mustRestage({ ...alone, [fact]: true }), fact);
});

t.test('a mapped page is written back only where it was changed', async (t) => {
  const whole = new PageShadow(true);
  whole.filled(4096, 4096, Buffer.from('abcde'));
  t.same(whole.changes(4096, Buffer.from('XbcYY\0\0')), [
    [0, 1],
    [3, 5],
  ]);
  t.same(whole.changes(4096, Buffer.from('abcYY')), [[0, 1]], 'a store of the first value counts again');
  const shared = new PageShadow(false);
  shared.appended(3);
  t.same(shared.changes(0, Buffer.from('abc\0\0Z')), [
    [0, 3],
    [5, 6],
  ]);
  shared.filled(0, 4096, Buffer.from('abcdeZ'));
  t.same(shared.changes(0, Buffer.from('abc\0\0Z')), [[0, 6]], 'a page that was read again is written whole');
});

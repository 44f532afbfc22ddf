import assert from 'node:assert';
import fs from 'node:fs';
import fc from 'fast-check';
import t from 'tap';
import { KERNEL_MODES, mounted } from '../support/mount.js';
import { EVENTS, plan, WISHES } from '../support/guarantee.js';
import { eventually } from '../support/run.js';
import { assertTwins } from '../support/twins.js';
import { sized } from '../support/size.js';

const PLAYER = fs.readFileSync(new URL('../support/player.py', import.meta.url), 'utf8');

const step = (operation, ...args) => fc.tuple(fc.nat(2), fc.constant(operation), ...args);
const slot = fc.nat(1);
const name = fc.constantFrom('a', 'a', 'b', 'c', 'd', 'd/a', 'e');
const offset = fc.oneof(fc.nat(100), fc.nat(20_000), fc.nat(400_000));
const size = offset.map((value) => value + 1);
const byte = fc.nat(255);
const lockType = fc.constantFrom('read', 'write', 'unlock');
const range = [fc.nat(12), fc.nat(8)];
const steps = (opening, closing, ...kinds) =>
  fc.array(fc.oneof(...kinds), { minLength: 20, maxLength: 80 }).map((list) => [...opening, ...list, ...closing]);

t.test('fcntl locks are those of a plain folder', async (t) => {
  const w = await mounted(t);
  const opening = [0, 1, 2].flatMap((who) => [0, 1].map((index) => [who, 'open', index, 'a', 'RDWR CREAT']));
  const survey = Array.from({ length: 21 }, (_, at) => [at % 3, 'getlk', 1, 'write', at, 1]);
  const locking = steps(
    opening,
    survey,
    { weight: 8, arbitrary: step('lock', slot, lockType, ...range) },
    { weight: 5, arbitrary: step('getlk', slot, fc.constantFrom('read', 'write'), ...range) },
    step('flock', slot, lockType),
    step('open', slot, fc.constant('a'), fc.constantFrom('RDWR', 'RDONLY', 'WRONLY', 'RDWR APPEND')),
  );
  const outcomes = await assertTwins(w, locking, { seed: 3, numRuns: 150 });
  for (const outcome of ['lock null', 'lock EAGAIN', 'getlk value', 'getlk null', 'flock EAGAIN'])
    t.ok(outcomes.has(outcome), outcome);
});

function randomWork(...moreFlags) {
  const flags = fc.constantFrom(
    'RDWR CREAT',
    'RDWR CREAT',
    'RDONLY',
    ...moreFlags,
    'RDWR CREAT TRUNC',
    'WRONLY CREAT EXCL',
  );
  return steps(
    [
      [0, 'mkdir', 'd'],
      ...[0, 1, 2].flatMap((who) => ['a', 'b'].map((file, index) => [who, 'open', index, file, 'RDWR CREAT'])),
    ],
    [[0, 'tree']],
    { weight: 3, arbitrary: step('open', slot, name, flags) },
    { weight: 4, arbitrary: step('write', slot, offset, size, byte) },
    { weight: 4, arbitrary: step('read', slot, offset, size) },
    { weight: 2, arbitrary: step('map', slot, offset, byte) },
    ...['punch', 'allocate'].map((operation) => step(operation, slot, offset, size)),
    ...['close', 'fsync', 'fstat'].map((operation) => step(operation, slot)),
    ...['rename', 'link', 'symlink', 'exchange'].map((operation) => step(operation, name, name)),
    ...['unlink', 'mkdir', 'rmdir', 'stat', 'cat'].map((operation) => step(operation, name)),
    step('ftruncate', slot, offset),
    step('truncate', name, offset),
    step('chmod', name, fc.nat(0o777)),
    step('lock', slot, lockType, ...range),
    step('flock', slot, lockType),
  );
}

/** Two names and mostly text, so that files are often replaced under their appenders. */
function crowdedWork() {
  const file = fc.constantFrom('a', 'b');
  const flags = fc.constantFrom('WRONLY CREAT APPEND', 'WRONLY CREAT', 'RDWR CREAT', 'RDWR CREAT TRUNC');
  return steps(
    [0, 1, 2].map((who) => [who, 'open', 0, 'a', 'WRONLY CREAT APPEND']),
    [[0, 'tree']],
    { weight: 4, arbitrary: step('open', slot, file, flags) },
    { weight: 4, arbitrary: step('write', slot, fc.nat(20), fc.nat(20), fc.constantFrom(0, 10, 97, 98)) },
    { weight: 3, arbitrary: step('rename', file, file) },
    { weight: 2, arbitrary: step('ftruncate', slot, fc.nat(20)) },
    ...['punch', 'allocate', 'read'].map((operation) => step(operation, slot, fc.nat(20), fc.constant(9))),
    ...['close', 'fsync', 'fstat'].map((operation) => step(operation, slot)),
    ...['unlink', 'stat', 'cat'].map((operation) => step(operation, file)),
    step('flock', slot, lockType),
  );
}

// Staging and carried appends are the deliberate differences. With no appenders, carrying makes none.
for (const [driver, appenders] of [
  ...KERNEL_MODES.map((driver) => [driver, true]),
  ...sized([['kernel', false]], []),
]) {
  t.test(
    `random work by three processes is as in a plain folder, ${driver}, ${appenders ? 'nothing carried' : 'no appenders'}`,
    async (t) => {
      const w = await mounted(t, { driver, args: ['--in-place', '*', ...(appenders ? ['--append-safe', '!*'] : [])] });
      const work = randomWork(appenders ? 'WRONLY CREAT APPEND' : 'WRONLY CREAT TRUNC');
      const outcomes = await assertTwins(w, work, { seed: 8, numRuns: 200 });
      for (const outcome of ['map value', 'punch null', 'rename null', 'link null', 'exchange null', 'lock EAGAIN'])
        t.ok(outcomes.has(outcome), outcome);
    },
  );
}

for (const driver of sized(KERNEL_MODES, ['kernel'])) {
  t.test(`random work with appenders differs from a plain folder only by the rule, ${driver}`, async (t) => {
    const w = await mounted(t, { driver, protect: true });
    const work = fc.oneof(randomWork('WRONLY CREAT APPEND', 'WRONLY CREAT TRUNC'), crowdedWork());
    const numRuns = Number(process.env.TWIN_RUNS ?? sized(2000, 200));
    const outcomes = await assertTwins(w, work, { seed: 8, numRuns, model: true });
    for (const outcome of ['write RACE', 'open RACE', 'rename RACE', 'rename null', 'ftruncate null', 'unlink null'])
      t.ok(outcomes.has(outcome), outcome);
  });

  t.test(`random work on a default mount keeps the guarantee, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    const player = w.bgPy(PLAYER, { input: null, timeout: 300_000 });
    const seen = new Set();
    const wishes = fc.array(fc.tuple(fc.constantFrom(...WISHES), fc.nat(1)), { minLength: 15, maxLength: 50 });
    const property = fc.asyncProperty(fc.boolean(), wishes, async (linked, list) => {
      const steps = plan(list, seen);
      player.stdout = '';
      player.stdin.write(`${JSON.stringify([linked, steps.map(({ step }) => step)])}\n`);
      await eventually(
        () => player.stdout.endsWith('\n'),
        () => `the player: ${player.stderr}`,
        60_000,
      );
      JSON.parse(player.stdout).forEach((result, index) => {
        const { expected = result } = steps[index];
        assert.deepStrictEqual(
          result,
          expected,
          `${JSON.stringify([result, expected])} after ${JSON.stringify(
            steps
              .slice(0, index + 1)
              .map(({ step }) => step)
              .filter(([, operation]) => operation !== 'disk'),
          )}`,
        );
      });
    });
    await fc.assert(property, {
      seed: 11,
      numRuns: Number(process.env.MODEL_RUNS ?? 60),
      includeErrorInReport: true,
      endOnFailure: !process.env.MODEL_RUNS,
    });
    t.same([...seen].sort(), EVENTS, 'the runs reached every part of the guarantee');
  });
}

// No append is lost, however a program rewrites the file.
import fc from 'fast-check';
import t from 'tap';
import { IDIOMS, linesByAppender, underAppenders, VARIATIONS } from '../support/idioms.js';
import { mounted } from '../support/mount.js';

const SETUPS = {
  staged: { file: 'f' },
  'in place': { file: 'app.log' },
  'staged, without passthrough': { file: 'f', driver: 'kernel without passthrough' },
  protected: { file: 'f', protect: true },
};
const ALL = { ...IDIOMS, ...VARIATIONS };

/** Runs in a new folder, and gives what is wrong with the lines that are left. */
async function faults(w, rewrites, { file, appenders = ['A', 'b'], lines = 100 }) {
  const { stdout, stderr } = await w.try(
    `cd $(mktemp -d -p .); ${underAppenders(rewrites, { file, appenders, lines })}`,
  );
  const found = linesByAppender(stdout);
  const wrong = Object.entries(found).flatMap(([name, numbers]) => {
    const at = numbers.findIndex((number, index) => number !== index + 1);
    return at < 0 && numbers.length === lines
      ? []
      : `${name}: ${numbers.length} lines, ${numbers.slice(Math.max(at - 2, 0), at + 4)}`;
  });
  return [...wrong, ...appenders.filter((name) => !found[name]), ...(stderr ? [stderr] : [])];
}

for (const [setup, { file, ...options }] of Object.entries(SETUPS)) {
  t.test(`each line once and in order, ${setup}`, async (t) => {
    const w = await mounted(t, options);
    for (const [what, rewrite] of Object.entries(setup === 'staged' || process.env.ALL_IDIOMS ? ALL : IDIOMS))
      t.same(await faults(w, [rewrite], { file }), [], what);

    const mix = fc.record({
      rewrites: fc.array(fc.constantFrom(...Object.keys(ALL)), { minLength: 2, maxLength: 5 }),
      appenders: fc.subarray([...'ABcd'], { minLength: 2 }),
    });
    const property = fc.asyncProperty(mix, async ({ rewrites, appenders }) =>
      t.same(
        await faults(
          w,
          rewrites.map((name) => ALL[name]),
          { file, appenders },
        ),
        [],
        rewrites.join('; '),
      ),
    );
    await fc.assert(property, { seed: setup.length, numRuns: 5, endOnFailure: true });
    for (const kind of ['rewrite', 'truncate', 'rename'])
      t.ok((await w.metric(`livefs_carried_bytes_total{kind="${kind}"}`)) > 0, kind);
  });
}

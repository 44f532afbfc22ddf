import assert from 'node:assert';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import { eventually } from './run.js';

const AGENT = fileURLToPath(new URL('agent.py', import.meta.url));

/**
 * Holds that every list of steps (see agent.py) has the same results on the mount as in a plain folder.
 * With `model`, the steps at which carry_model.py finds a race are left out.
 */
export async function assertTwins(w, steps, { seed, numRuns, model = false }) {
  fs.mkdirSync(`${w.dir}/plain`);
  const agent = w.start(['/usr/bin/python3', '-B', AGENT, w.mnt, `${w.dir}/plain`, ...(model ? ['--model'] : [])], {
    input: null,
    timeout: Math.max(numRuns, 200) * 1000,
  });
  const outcomes = new Set();
  const property = fc.asyncProperty(steps, async (list) => {
    agent.stdout = '';
    agent.stdin.write(`${JSON.stringify(list)}\n`);
    await eventually(
      () => agent.stdout.endsWith('\n'),
      () => `the agents: ${agent.stderr}`,
    );
    const [onMount, plain] = JSON.parse(agent.stdout);
    list.forEach((step, index) => {
      assert.deepStrictEqual(
        onMount[index],
        plain[index],
        `step ${index}, ${JSON.stringify(step)}: ${JSON.stringify([onMount[index], plain[index]])}`,
      );
      outcomes.add(
        `${step[1]} ${typeof plain[index] === 'string' ? plain[index] : plain[index] === null ? 'null' : 'value'}`,
      );
    });
  });
  await fc.assert(property, { seed, numRuns, includeErrorInReport: true });
  return outcomes;
}

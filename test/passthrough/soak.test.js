// A few rounds as part of the tests. `make soak` runs it for ten minutes.
import fs from 'node:fs';
import t from 'tap';
import { mounted, python } from '../support/mount.js';
import { output } from '../support/run.js';

const SECONDS = Number(process.env.SOAK_SECONDS ?? 12);
const timeout = (SECONDS + 60) * 1000;
t.setTimeout(timeout * 2);

t.test(`${SECONDS} seconds of mixed work under faults`, { timeout }, async (t) => {
  const before = async (w) => {
    await w.sh('mount -t tmpfs -o size=16m tmpfs src; mkdir src/data');
    w.src = w.env.SRC = `${w.src}/data`;
  };
  const w = await mounted(t, { before, args: ['--share', 'guarded=exclusive', '--share-wait', '5s'] });
  const script = fs.readFileSync(new URL('../support/soak.py', import.meta.url), 'utf8');
  const rounds = JSON.parse(await output([...python(script), String(SECONDS)], w.options({ timeout })));
  const peak = (field, from, to) =>
    Math.max(...rounds.slice(rounds.length * from, Math.ceil(rounds.length * to)).map((round) => round[field]));
  const [early, late] = [peak('memory', 0, 0.5), peak('memory', 0.5, 1)];
  t.comment(
    `${rounds.length} rounds, ${rounds.reduce((sum, { appends }) => sum + appends, 0)} appends; peak memory by half ${early} and ${late}; descriptors ${peak('descriptors', 0, 0.5)} and ${peak('descriptors', 0.5, 1)}`,
  );
  t.ok(rounds.every(({ appends }) => appends > 0));
  t.ok(peak('descriptors', 0.5, 1) <= rounds[0].descriptors + 3, 'descriptors are flat');
  // The heap takes about a minute to reach its working size.
  t.ok(late < (SECONDS >= 120 ? early * 1.1 : 200e6), 'memory is flat');
});

const RENAMING = Math.ceil(SECONDS / 10);

t.test(`${RENAMING} seconds of edits beside renames`, { timeout }, async (t) => {
  const w = await mounted(t);
  const script = fs.readFileSync(new URL('../support/renaming.sh', import.meta.url), 'utf8');
  t.equal(await w.sh(`set -- ${RENAMING} 5000000\n${script}`, { timeout }), '24 1 24 3 24 x\nx 2\n');
});

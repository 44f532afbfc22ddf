// A few restarts under load as part of the tests. `make soak` has a thousand.
import fs from 'node:fs';
import t from 'tap';
import { python } from '../support/mount.js';
import { kept } from '../support/restart.js';
import { output } from '../support/run.js';
import { sized } from '../support/size.js';

const RESTARTS = Number(process.env.RESTARTS ?? sized(40, 16));
const SEED = Number(process.env.SEED ?? 1);
const SCRIPT = fs.readFileSync(new URL('../support/restarts.py', import.meta.url), 'utf8');
const timeout = 120_000 + RESTARTS * 10_000;
t.setTimeout(timeout * 2);
t.jobs = 4;

const atomic = ['swapped', 'linked', 'reread', 'version', 'old'].flatMap((name) => ['--atomic', name]);
const RUNS = [
  ['under protect', 'timed', 0.3, { protect: true, args: atomic }],
  ['under mount', 'timed', 0.3, { args: [] }],
  ['without passthrough', 'timed', 0.3, { driver: 'kernel without passthrough', args: [] }],
  ['at chosen system calls', 'traced', 0.1, { args: [] }],
];

for (const [when, how, share, { args, ...options }] of RUNS) {
  const count = Math.ceil(RESTARTS * share);
  t.test(`${count} kills and reloads ${when} lose and double nothing`, { timeout }, async (t) => {
    const w = await kept(t, { ...options, args: [...args, '--share', 'guarded=exclusive'] });
    const argv = [...python(SCRIPT), String(SEED), String(count), how];
    const { appends, restarts, errors, descriptors } = JSON.parse(await output(argv, w.options({ timeout })));
    t.comment(`${restarts} restarts, ${appends} appends; descriptors of server and keeper: ${descriptors.at(-1)}`);
    t.ok(restarts >= count && appends > 0);
    t.same(
      errors.filter(({ path }) => path !== 'guarded'),
      [],
    );
    t.notMatch(w.server.stderr, 'not carried over');
    t.ok(descriptors.at(-1)[1] <= descriptors[0][1] + 2, "the keeper's descriptors are flat");
  });
}

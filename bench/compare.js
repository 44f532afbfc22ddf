// `make bench BASE=DIR`: the same work on this build and on the one in DIR, in turns. `BASE=.` shows the noise.
import path from 'node:path';
import { sleep } from '../test/support/run.js';
import { JOB, pack } from './groups/job.js';
import { timed, writeTable } from './groups/rows.js';
import { against, livefs, LONG, medians, newWorkspace, onEach, runGroups, work } from './rig.js';
import { statsWork } from './stats-rig.js';

const ROUNDS = 15;
const PROTECT = { protect: true, args: ['--metrics', '0', '--atomic', '*.atomic'] };
const entry = path.resolve(process.env.BASE, 'dist/entry.cjs');

/** Mounts both builds, and compares them on each row. A row makes a contender from a mount. */
async function compare(options, rows, prepare) {
  const mounts = { livefs: await livefs(undefined, options), base: await livefs(undefined, { ...options, entry }) };
  for (const w of Object.values(mounts)) await prepare?.(w);
  // Files are cached for long only once they are at rest.
  await sleep(5000);
  for (const [what, contender] of Object.entries(rows))
    against(what, await medians(onEach(mounts, contender), ROUNDS), 'base');
  for (const { server } of Object.values(mounts)) await server.stop();
}

const shell = (script) => (w) => work('shell', `cd ${w.mnt}; ${script}`);
const after = (first, contender) => (w) => () => w.sh(first, LONG).then(contender(w));

const stats = () =>
  compare(
    { source: false, args: ['--metrics', '0'] },
    {
      'open, read, close a generated file': (w) => work('cat', `${w.mnt}/host/loadavg`),
      '`echo 1 >> counters/x`': (w) => statsWork('increment', `${w.mnt}/counters/x`),
      'scrape of 10,000 series in text files': (w) => work('scrape', w.url, `cp ${w.dir}/0.prom ${w.mnt}/textfile`),
    },
    (w) =>
      w.sh(
        `for n in $(seq 0 99); do seq -f "m{file=\\"$n\\",n=\\"%g\\"} 1" 100 | tee $DIR/$n.prom > textfile/$n.prom; done`,
      ),
  );

const files = () =>
  compare(
    PROTECT,
    {
      'a generated file in a protected folder': (w) => work('cat', `${w.mnt}/.livefs/host/loadavg`),
      'open, read, close a small real file': (w) => work('cat', `${w.mnt}/small0`),
      'four processes at once, on small files': (w) => work('together', 'small', w.mnt),
      'four processes appending to one file': (w) => work('together', 'append', w.mnt),
      '4 KiB write to a new file': (w) => work('write', `${w.mnt}/new`, 'new'),
      '4 KiB append': (w) => work('write', `${w.mnt}/new`, 'append'),
      'atomic rewrite of a small file': (w) => work('rewrite', `${w.mnt}/a.atomic`, 'mount'),
      'overwriting 4 KiB in place': (w) => work('rewrite', `${w.mnt}/a`, 'mount'),
    },
    (w) => w.sh('for n in $(seq 0 39); do head -c 1000 /dev/zero > $SRC/small$n; done'),
  );

async function trees() {
  const shared = newWorkspace();
  await pack(shared);
  const inNewFolder = (script) => shell(`DIR=${shared.dir}; cd $(mktemp -d -p .); ${script}`);
  // Whatever is cached for only a second has expired by then.
  const later = (script) => after('sleep 1.1', shell(script));
  await compare(
    PROTECT,
    {
      '`git status` on 1,000 files': later('git -C repo status'),
      '`find -ls` on them': later('find repo/d* -ls'),
      '`grep -r` on them': later('! grep -r word repo/d*'),
      'untar them': inNewFolder('tar xf $DIR/project.tar'),
      'unpack, commit, build and load a database': inNewFolder(JOB),
    },
    (w) => w.sh(`DIR=${shared.dir}; mkdir repo; cd repo; ${JOB}`, LONG),
  );
}

async function views() {
  let row;
  await compare(
    {},
    {
      'first `@line/N` near the end of 1 GiB': after('touch $SRC/big.csv; sleep 0.05', (w) =>
        shell(`cat big.csv@line/${row}`)(w),
      ),
      'later ones': (w) => timed('lookups', `${w.mnt}/big.csv@line`, row, 2000),
      'later ones of `@row/N`': (w) => timed('lookups', `${w.mnt}/big.csv@row`, row, 2000),
    },
    (w) => {
      row = writeTable(`${w.src}/big.csv`);
      return w.sh('sync $SRC/big.csv', LONG);
    },
  );
}

await runGroups({ stats, files, trees, views });

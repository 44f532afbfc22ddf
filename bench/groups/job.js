// A day's work in small: unpack, commit, build, and load a database. As root under `protect`, and unprivileged.
import fs from 'node:fs';
import { becomeNobody, serve } from '../../test/support/mount.js';
import { against, here, LONG, medians, newWorkspace, onEach } from '../rig.js';

const MAKEFILE = 'all: $(patsubst %.c,%.o,$(wildcard c/*.c))\n\tcc -o program $^\n';
const ROWS = Array.from({ length: 200 }, (_, index) => `insert into t values (${index}, hex(randomblob(99)));`);

export function pack(w) {
  const put = (name, text) => {
    fs.mkdirSync(`${w.dir}/project/${name}`.replace(/[^/]*$/, ''), { recursive: true });
    fs.writeFileSync(`${w.dir}/project/${name}`, text);
  };
  for (let index = 0; index < 1000; index++) put(`d${index % 25}/f${index}`, `${index}\n`.repeat(200));
  for (let index = 0; index < 20; index++)
    put(`c/${index}.c`, `int ${index ? `f${index}` : 'main'}(void) { return 0; }\n`);
  put('Makefile', MAKEFILE);
  put('load.sql', `create table t (n, text);\n${ROWS.join('\n')}\n`);
  fs.copyFileSync(here('work.py'), `${w.dir}/work.py`);
  return w.sh('tar cf project.tar -C project .');
}

export const JOB = `tar xf $DIR/project.tar --no-same-owner; git init -q; git add .; git -c user.name=n -c user.email=e -c gc.auto=0 commit -qm m
  make -s; sqlite3 db < load.sql`;

async function compare(who, { unprivileged }) {
  const w = newWorkspace();
  await pack(w);
  if (unprivileged) await becomeNobody(w);
  await w.sh('mkdir plain bindfs; head -c 1000 /dev/zero | tee plain/small > src/small');
  w.start(['bindfs', '-f', '--no-allow-other', `${w.dir}/plain`, `${w.dir}/bindfs`], LONG);
  await w.sh('until [ -e bindfs/small ]; do sleep 0.05; done');
  await serve(w, { protect: true });
  const timed =
    (...args) =>
    () =>
      w.start(['/usr/bin/python3', `${w.dir}/work.py`, ...args], LONG).done.then(({ stdout, stderr }) => {
        if (stdout === '') throw new Error(stderr);
        return Number(stdout);
      });
  const job = (top) => timed('shell', `cd $(mktemp -d -p ${top}); ${JOB}`);
  const plain = `${w.dir}/plain`;
  const times = await medians(onEach({ livefs: w.mnt, bindfs: `${w.dir}/bindfs`, plain }, job));
  against(`unpack, commit, build and load a database${who}`, times, 'bindfs', 1);
  if (!unprivileged) return;
  const reads = await medians(
    {
      livefs: timed('cat', `${w.mnt}/small`),
      bindfs: timed('cat', `${w.dir}/bindfs/small`),
      plain: timed('cat', `${plain}/small`),
    },
    15,
  );
  against(`open, read, close a small real file${who}`, reads, 'bindfs', 0.8);
}

export default async function job() {
  await compare('', {});
  await compare(', unprivileged', { unprivileged: true });
}

// `make bench`. Name groups to run only those: `make bench ONLY="lines follow"`.
import fs from 'node:fs';
import { memoryOf } from '../test/support/mount.js';
import { sleep } from '../test/support/run.js';
import {
  against,
  here,
  livefs,
  LONG,
  medians,
  megabytes,
  newWorkspace,
  onEach,
  peer,
  runGroups,
  under,
  work,
} from './rig.js';

// The rows about real files are measured on a folder under `livefs protect`, and the peers pass the same folder through.
const w = newWorkspace();
const covered = await livefs(undefined, { protect: true, args: ['--metrics', '0', '--atomic', '*.atomic'] });
const { src } = covered;
Object.assign(w, { src, env: { ...w.env, SRC: src } });
await w.sh('rmdir src; ln -s $SRC src');
const once = (make) => {
  let made;
  return () => (made ??= make());
};

const fast = async () => covered;
const slow = once(() => livefs(src, { args: ['--no-kernel-passthrough'] }));
const bindfs = once(() => peer(w, 'bindfs', ['bindfs', '-f', src]));
const big = once(() => w.sh(`seq -f '%053.0f' 20000000 | head -c 1G > src/big; sync; cat src/big > /dev/null`, LONG));

/** A folder for each contender, with 40 small files that are at rest. */
const smallFiles = once(async () => {
  for (const name of ['livefs', 'bindfs', 'plain'])
    for (let index = 0; index < 40; index++) w.put(`${name}/small${index}`, 'x'.repeat(1000));
  await sleep(5000);
  return { livefs: `${covered.mnt}/livefs`, bindfs: `${await bindfs()}/bindfs`, plain: `${src}/plain` };
});

const GROUPS = {
  async generated() {
    const lxcfs = await peer(
      w,
      'lxcfs',
      ['unshare', '--cgroup', 'lxcfs', '-f', '-p', `${w.dir}/lxcfs.pid`],
      'proc/loadavg',
    );
    const stats = await livefs(undefined, { source: false });
    const bare = await peer(w, 'bare', ['node', here('bare-fuse-native.cjs')], 'now');
    const application = await peer(w, 'application', ['node', here('application.js')], 'now');
    const times = await medians({
      livefs: work('cat', `${stats.mnt}/host/loadavg`),
      protected: work('cat', `${covered.mnt}/.livefs/host/loadavg`),
      application: work('cat', `${application}/now`),
      lxcfs: work('cat', `${lxcfs}/proc/loadavg`),
      'fuse-native': work('cat', `${bare}/now`),
    });
    against('open, read, close a generated file', times, 'lxcfs', 0.45);
    against('the same', times, 'fuse-native', 0.5);
    against('the same in a protected folder', { ...times, livefs: times.protected }, 'lxcfs');
    against("the same for an application's `fs.file()`", { ...times, livefs: times.application }, 'fuse-native', 0.6);
  },

  async read() {
    const [{ mnt }, bind, tops] = [await fast(), await bindfs(), await smallFiles(), await big()];
    const small = await medians(onEach(tops, (top) => work('cat', `${top}/small0`)));
    against('open, read, close a small real file', small, 'bindfs', 0.8);
    against(
      'read 1 GiB, kernel passthrough',
      await medians({ livefs: work('read', `${mnt}/big`, 'yes'), plain: work('read', `${src}/big`, 'no') }, 15),
      'plain',
      1 / 0.9,
    );
    const times = await medians(
      {
        livefs: work('read', `${(await slow()).mnt}/big`, 'yes'),
        bindfs: work('read', `${bind}/big`, 'yes'),
        plain: work('read', `${src}/big`, 'no'),
      },
      15,
    );
    against('read 1 GiB without it, as when unprivileged', times, 'bindfs', 0.8);
  },

  async write() {
    const [{ mnt }, bind] = [await fast(), await bindfs()];
    for (const [what, how, target] of [
      ['4 KiB write to a new file', 'new', 1 / 3],
      ['4 KiB append', 'append', 1],
    ]) {
      against(
        what,
        await medians(onEach({ livefs: mnt, bindfs: bind, plain: src }, (top) => work('write', `${top}/new`, how))),
        'bindfs',
        target,
      );
    }
    const times = await medians({
      livefs: work('rewrite', `${mnt}/a.atomic`, 'mount'),
      'write, fsync, rename': work('rewrite', `${src}/b`, 'plain'),
    });
    against('atomic rewrite of a small file', times, 'write, fsync, rename', 2.5);
  },

  async together() {
    const tops = await smallFiles();
    const compare = (what) =>
      medians(
        onEach(tops, (top) => work('together', what, top)),
        15,
      );
    against('four processes at once, on small files', await compare('small'), 'bindfs', 1);
    against('four processes appending to one file', await compare('append'), 'bindfs', 1);
  },

  async lines() {
    const [{ mnt }] = [await fast(), await big()];
    const line = 19_800_000;
    const first = () => w.sh('touch src/big; sleep 0.05').then(work('shell', `cat ${mnt}/big@line/${line}`));
    against(
      'first `@line/N` near the end of 1 GiB',
      await medians({ livefs: first, '`wc -l`': work('shell', `wc -l ${src}/big`) }, 15),
      '`wc -l`',
      1,
    );
    const later = await medians(
      {
        livefs: work('lines', `${mnt}/big`, String(line)),
        '`sed -n`': work('shell', `sed -n '${line}{p;q}' ${src}/big`),
      },
      3,
    );
    against('later ones', later, '`sed -n`', 1 / 2000);
  },

  async latency() {
    const [{ mnt }] = [await fast(), await big()];
    const stats = `${mnt}/.livefs/host/loadavg`;
    const loads = {
      'a copy of 1 GiB over a file, with its sync': `echo old > ${mnt}/copy.atomic; dd if=${mnt}/big of=${mnt}/copy.atomic bs=1M status=none; rm ${mnt}/copy.atomic`,
      'an fsync of 1 GiB': `cp ${src}/big ${src}/dirty; sync ${mnt}/dirty; rm ${mnt}/dirty`,
      indexing: `for i in 1 2 3 4 5; do touch ${src}/big; cat ${mnt}/big@line/count; done`,
    };
    for (const [what, script] of Object.entries(loads))
      under(`p99 of a stats read during ${what}`, (await medians({ p99: work('during', stats, script) }, 3)).p99, 0.01);
  },

  async follow() {
    const { mnt } = await fast();
    const times = await medians(
      {
        through: work('follow', `${mnt}/a.log`, `${mnt}/a.log`),
        behind: work('follow', `${mnt}/b.log`, `${src}/b.log`),
      },
      3,
    );
    under('p99 from an append to its follower', times.through, 0.01);
    under('the same, appended behind the mount', times.behind, 0.05);
  },

  async idle() {
    const mounting = () =>
      work('shell', `${here('../dist/entry.cjs')} mount ${w.mnt} --source ${newWorkspace().src} --daemon`)().finally(
        () => w.sh('livefs unmount mnt'),
      );
    under('`livefs mount --daemon`, until it answers', (await medians({ mounting })).mounting, 0.5);
    const { pid } = await livefs();
    const cpu = () =>
      fs
        .readdirSync(`/proc/${pid}/task`)
        .reduce((sum, task) => sum + parseInt(fs.readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8')) / 1e9, 0);
    // V8 tidies its heap once, in the first half minute.
    await sleep(30_000);
    const before = cpu();
    await sleep(5000);
    under('CPU time in 5 idle seconds', cpu() - before, 0.001);
    under('resident memory, idle', memoryOf(pid, 'VmRSS'), 80e6, megabytes);
  },
};

// A file in groups/ is one more group, under the file's name.
for (const file of fs.readdirSync(here('groups')))
  if (file.endsWith('.js')) GROUPS[file.slice(0, -3)] = (await import(`./groups/${file}`)).default;

await runGroups(GROUPS);

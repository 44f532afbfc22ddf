import fs from 'node:fs';
import t from 'tap';
import { LIVEFS, mounted, python, serve, workspace } from '../support/mount.js';
import { output } from '../support/run.js';
import { sized } from '../support/size.js';

const CRASH = fs.readFileSync(new URL('../support/crash.py', import.meta.url), 'utf8');
const KILLS = sized(100, 40);

t.setTimeout(sized(1_200_000, 420_000));
t.jobs = 2;

for (const seed of sized([1, 2], [1])) {
  t.test(
    `after ${KILLS} kills, each file is wholly old or wholly new (seed ${seed})`,
    { timeout: 400_000 },
    async (t) => {
      const w = workspace(t);
      const argv = [...python(CRASH), String(seed), String(KILLS), ...LIVEFS, 'mount', w.mnt, '--source', w.src];
      // strace counts each thread's calls apart, so with one worker the nth sync is a definite one.
      const tally = JSON.parse(await output(argv, w.options({ timeout: 390_000, env: { UV_THREADPOOL_SIZE: '1' } })));
      t.comment(JSON.stringify(tally));
      for (const [what, count] of Object.entries(tally)) t.ok(count >= 5, `the kills reached: ${what}`);
    },
  );
}

/** The calls that change or sync the disk during `script`, with what they act on. */
async function trace(w, script) {
  // Else a folder's delayed sync, due from earlier work, may fall into the trace.
  await w.sh('sync .');
  const calls = 'fsync,fdatasync,linkat,renameat2,unlinkat,copy_file_range,ftruncate';
  const tracer = w.start(
    ['strace', '-f', '-y', '-z', '-o', `${w.dir}/trace`, '-e', `trace=${calls}`, '-p', String(w.pid)],
    { cwd: '/' },
  );
  await tracer.shows('attached');
  await w.sh(script);
  await tracer.kill('SIGTERM');
  const kindOf = (path) =>
    /#\d+/.test(path)
      ? 'stage'
      : (/\.(new|redo|dir)$/.exec(path)?.[1] ?? (path === w.src ? 'top' : path.split('/').pop()));
  return [...fs.readFileSync(`${w.dir}/trace`, 'utf8').matchAll(/^\d+ +(\w+)\((.*)\) += /gm)].map(([, call, args]) => {
    const subject = [...args.matchAll(call.endsWith('at') || call === 'renameat2' ? /"([^"]*)"/g : /<([^>]*)>/g)].at(
      -1,
    )[1];
    return `${call} ${kindOf(subject)}`;
  });
}

t.test('syncs come in the order that a power cut needs', async (t) => {
  const w = await mounted(t);
  await w.sh('mkdir d; echo old > d/f; echo older > d/linked; mkdir e; ln d/linked e');
  t.strictSame(await trace(w, '{ echo new; echo carried >> d/f; } > d/f; sync d/f'), [
    'copy_file_range stage',
    'fsync stage',
    'linkat new',
    'renameat2 f',
    'unlinkat dir',
    'fsync f',
    'fsync d',
  ]);
  t.strictSame(await trace(w, 'echo new > d/linked; cat d/linked'), [
    'copy_file_range new',
    'fsync new',
    'renameat2 redo',
    'fsync top',
    'copy_file_range linked',
    'ftruncate linked',
    'fsync linked',
    'unlinkat redo',
    'fsync top',
  ]);
});

t.test('but for ext4 and XFS, new content is synced under a name, as Btrfs needs', async (t) => {
  const args = ['--history', '10M', '--history-deleted', '1d'];
  const w = await mounted(t, { before: (w) => w.sh('mount -t tmpfs tmpfs src'), args });
  await w.sh('mkdir d; echo old > d/f; echo 1 > d/gone; echo 2 > d/gone; rm d/gone');
  const steps = async (script) =>
    (await trace(w, script)).filter((step) => /^(fsync|linkat|renameat2 f$)/.test(step) && !/\d{16}/.test(step));
  t.strictSame(await steps('echo new > d/f; sync d/f'), [
    'linkat new',
    'fsync top',
    'fsync stage',
    'renameat2 f',
    'fsync d',
    'fsync f',
    'fsync d',
  ]);
  t.strictSame(await steps('livefs undo d/gone 2'), ['fsync stage', 'linkat gone', 'fsync stage', 'fsync d']);
});

t.test('a copy-back record of format 1 is finished', async (t) => {
  const w = workspace(t);
  const record = (name, path, oldSize, content, extra = {}) => {
    const { ino, birthtimeNs } = fs.statSync(`${w.src}/${path}`, { bigint: true });
    const header = {
      livefsRedo: 1,
      path,
      ino: String(ino),
      birth: String(birthtimeNs),
      oldSize,
      size: content.length,
      ...extra,
    };
    fs.writeFileSync(`${w.src}/.livefs-1-${name.repeat(16)}.redo`, `${JSON.stringify(header)}\n${content}`, {
      mode: 0o600,
    });
  };
  w.put('d/torn', 'NEd content+later');
  record('a', 'd/torn', 11, 'NEW');
  fs.renameSync(`${w.src}/d`, `${w.src}/moved`);
  w.put('done', 'NEW+later');
  record('b', 'done', 2, 'NEW');
  w.put('future', 'old');
  record('c', 'future', 3, 'NEW', { livefsRedo: 2 });
  w.put('victim', 'old');
  record('d', 'victim', 3, 'NEW');
  fs.chownSync(`${w.src}/.livefs-1-${'d'.repeat(16)}.redo`, 65534, 65534);
  await serve(w);
  t.same(['moved/torn', 'done', 'future', 'victim'].map(w.get), ['NEW+later', 'NEW+later', 'old', 'old']);
  t.equal(
    fs.readdirSync(w.src).filter((name) => name.endsWith('.redo')).length,
    2,
    'those that it cannot trust are left',
  );
  t.match(w.server.stderr, /needs a later livefs/);
  t.equal(await w.sh('ls -A | xargs'), 'done future moved victim\n');
});

const CARRYING = fs.readFileSync(new URL('../support/crash-carrying.py', import.meta.url), 'utf8');
const CARRYING_KILLS = Number(process.env.CARRYING_KILLS ?? sized(40, 20));

t.test(`${CARRYING_KILLS} kills while appends are carried lose none`, { timeout: 400_000 }, async (t) => {
  const w = workspace(t);
  const argv = [...python(CARRYING), String(CARRYING_KILLS), ...LIVEFS, 'mount', w.mnt, '--source', w.src];
  const tally = JSON.parse(await output(argv, w.options({ timeout: 390_000, env: { UV_THREADPOOL_SIZE: '1' } })));
  t.comment(JSON.stringify(tally));
  for (const [what, count] of Object.entries(tally)) t.ok(count > 0, `the kills reached: ${what}`);
});

t.test('the samples of both kinds of record are finished', async (t) => {
  const w = workspace(t);
  const samples = { whole: ['redo-1', 'NEd content'], tail: ['tail-1', 'kept,toNEd and more'] };
  for (const [index, [name, [sample, torn]]] of Object.entries(samples).entries()) {
    w.put(name, torn);
    const record = fs.readFileSync(new URL(`../fixtures/records/${sample}`, import.meta.url), 'latin1');
    const { ino } = fs.statSync(`${w.src}/${name}`, { bigint: true });
    const path = `${w.src}/.livefs-1-${String(index).repeat(16)}.redo`;
    fs.writeFileSync(path, record.replace('"ino":"12"', `"ino":"${ino}"`), { mode: 0o600 });
  }
  await serve(w);
  t.same([w.get('whole'), w.get('tail'), fs.readdirSync(w.src)], ['NEW', 'kept,NEW', ['tail', 'whole']]);
});

t.test('what undo has brought back is synced when it returns', async (t) => {
  const w = await mounted(t, { args: ['--history', '1G', '--history-deleted', '1d'] });
  await w.sh('mkdir d; echo 1 > d/f; echo 2 > d/f; echo 1 > d/moved; echo 1 > d/copied');
  await w.sh('rm d/moved; exec 3< d/copied; rm d/copied');
  const steps = async (name) =>
    (await trace(w, `livefs undo d/${name}`))
      .filter((step) => /^(fsync|renameat2)/.test(step))
      .map((step) => step.replace(/\d{16}$/, 'version'));
  t.same(await steps('f'), ['fsync stage', 'renameat2 f', 'fsync d']);
  t.same(await steps('moved'), ['renameat2 moved', 'fsync d']);
  t.same(await steps('copied'), ['fsync version', 'renameat2 copied', 'fsync d']);
});

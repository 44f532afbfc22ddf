import t from 'tap';
import { AS_NOBODY, mounted, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

/** The job's metrics, by what follows `livefs_job_`. */
async function job(w, name) {
  const found = (await w.sh('cat $STATS/metrics')).matchAll(
    new RegExp(`^livefs_job_(\\w+){name="${name}"} (.*)`, 'gm'),
  );
  return Object.fromEntries(Array.from(found, ([, key, value]) => [key, Number(value)]));
}

t.test('output, signals and the status pass through, and are published', async (t) => {
  const w = await mounted(t, { protect: true });
  const run = (script) => w.try(`echo in | livefs run $MNT nightly -- sh -c '${script}' sh --help 007`);
  t.match(await run('cat; echo $@ >&2; exit 3'), { status: 3, stdout: /^in\n$/, stderr: /^--help 007\n$/ });
  t.has(await job(w, 'nightly'), { last_exit_code: 3, running: 0, last_success_timestamp_seconds: 0 });
  const began = Date.now() / 1000;
  t.match(await run('sleep 0.2; cat $STATS/series/livefs_job_running'), { status: 0, stdout: '{name="nightly"} 1\n' });
  const good = await job(w, 'nightly');
  t.ok(good.last_exit_code === 0 && good.last_duration_seconds >= 0.2 && good.last_success_timestamp_seconds > began);
  t.match(await w.try('livefs run . nightly -- nowhere'), { status: 127, stderr: /cannot run nowhere/ });
  t.has(await job(w, 'nightly'), {
    last_exit_code: 127,
    last_success_timestamp_seconds: good.last_success_timestamp_seconds,
  });
  t.equal(await w.sh('livefs run . big -- head -c 1M /dev/zero | (sleep 1; wc -c)'), '1048576\n');

  const start = async (script) => {
    const started = w.start([
      'livefs',
      'run',
      w.mnt,
      'long',
      '--',
      'sh',
      '-c',
      `${script}; echo ready; while sleep 0.1; do :; done`,
    ]);
    await started.shows('ready');
    await eventually(async () => (await job(w, 'long')).running === 1);
    return started;
  };
  const trapping = await start('trap "exit 9" TERM');
  await w.sh('livefs reload .');
  process.kill((await w.report('status')).pid, 'SIGKILL');
  t.has(await job(w, 'long'), { running: 1 }, 'through a reload and a crash');
  process.kill(trapping.pid, 'SIGTERM');
  t.match(await trapping.done, { status: 9 });
  t.match(await (await start(':')).kill('SIGINT'), { signal: 'SIGINT' });
  t.has(await job(w, 'long'), { last_exit_code: 130, running: 0 });
  await (await start(':')).kill('SIGKILL');
  await eventually(async () => (await job(w, 'long')).running === 0);

  const other = await w.try(`${AS_NOBODY.join(' ')} sh -c 'echo last_exit_code 0 >> $STATS/self/jobs/nightly'`);
  t.match(other, { stderr: /denied/ });
  await w.sh('cat $STATS/self/* > /dev/null; rm $STATS/self/jobs/nightly');
  t.same(await job(w, 'nightly'), {});
  for (const words of ['. a', '. a true', '. a/b -- true', '. .a -- true'])
    t.match(await w.try(`livefs run ${words}`), { status: 2 });
});

t.test('the command runs while the mount is away, and its result lasts', async (t) => {
  const w = workspace(t);
  await w.sh('mkdir -p src/self/jobs');
  for (const place of ['mnt', 'src'])
    t.match(await w.try(`livefs run ${place} a -- sh -c 'echo ran; exit 4'`), {
      status: 4,
      stdout: 'ran',
      stderr: /not published: .*not mounted/,
    });
  t.equal(await w.sh('ls src/self/jobs'), '');
  const waiting = w.start(['livefs', 'run', w.mnt, 'a', '--', 'sh', '-c', 'echo ready; read x; exit 5'], {
    input: null,
  });
  await waiting.shows('ready');
  const options = { source: false, args: ['--state', `${w.dir}/state`] };
  await serve(w, options);
  waiting.stdin.end('\n');
  t.match(await waiting.done, { status: 5, stderr: /^$/ });
  await w.server.stop();
  await serve(w, options);
  t.has(await job(w, 'a'), { last_exit_code: 5, running: 0 });

  process.kill(w.pid, 'SIGSTOP');
  const result = await w
    .try('livefs run $MNT a -- echo ran', { cwd: w.dir })
    .finally(() => process.kill(w.pid, 'SIGCONT'));
  t.match(result, { status: 0, stdout: 'ran', stderr: /does not answer/ });
});

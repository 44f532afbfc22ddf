import fs from 'node:fs';
import { childrenOf } from '../../test/support/restart.js';
import { against, livefs, LONG, medians, megabytes, row, under, work } from '../rig.js';

/** The longest that one append waits while `action` replaces the server. */
const pause = (w, action) => () =>
  w.py(
    `
    pid, log, longest = report('status')['pid'], os.open('log', os.O_WRONLY | os.O_APPEND | os.O_CREAT), 0
    child = fork(lambda: (time.sleep(0.6), ${action}, until(lambda: report('status')['pid'] != pid)))
    while os.waitpid(child, os.WNOHANG)[0] == 0:
        start = time.perf_counter()
        os.write(log, b'line\\n')
        longest = max(longest, time.perf_counter() - start)
        time.sleep(0.001)
    out(longest)`,
    LONG,
  );

/** With shared pages divided among those who share them. */
const shareOf = (pid) => 1024 * Number(/^Pss:\s*(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8'))[1]);

async function manyValues() {
  const w = await livefs(undefined, { protect: true });
  await w.py(`out(len([write('.livefs/values/v,n=%d' % index, '1') for index in range(100_000)]))`, LONG);
  const { crash } = await medians({ crash: pause(w, 'os.kill(pid, signal.SIGKILL)') }, 3);
  const kept = Number(await w.sh("grep -c '^v{' .livefs/metrics", LONG));
  if (kept !== 100_000) throw new Error(`only ${kept} values outlasted the restarts`);
  under('pause after `kill -9`, with 100,000 files in `values/`', crash, 2);
  await w.server.stop();
}

export default async function restart() {
  await manyValues();
  const [plain, kept] = [await livefs(), await livefs(undefined, { args: ['--restart'] })];
  for (const w of [plain, kept]) {
    for (let index = 0; index < 20_000; index++) w.put(`tree/d${index % 20}/e${index % 400}/f${index}`, `${index}\n`);
    await w.sh('tar cf $DIR/tree.tar -C $SRC/tree d0 d1 d2 d3', LONG);
  }
  const pauses = async (what) => {
    const { crash, reload } = await medians({
      crash: pause(kept, 'os.kill(pid, signal.SIGKILL)'),
      reload: pause(kept, "subprocess.run(['livefs', 'reload', '.'], check=True)"),
    });
    under(`pause after \`kill -9\`${what}`, crash, 2);
    under(`pause in a reload${what}`, reload, 1);
  };

  const untar = (w) => work('shell', `tar xf ${w.dir}/tree.tar -C $(mktemp -d -p ${w.mnt})`);
  against('untar with a keeper', await medians({ livefs: untar(kept), without: untar(plain) }), 'without');
  await kept.sh('find . -ls > /dev/null', LONG);

  await pauses(", with 44,000 files in the kernel's cache");
  await kept.server.stop();
  Object.assign(kept, await livefs(undefined, { args: ['--restart'] }));
  await pauses('');
  const { keeper } = await kept.report('status');
  const holder = childrenOf(keeper)['livefs files'];
  row(
    'memory of the keeper and the holder',
    `${megabytes(shareOf(keeper))} + ${megabytes(shareOf(holder))}`,
    '',
    '',
    '',
    '',
  );
}

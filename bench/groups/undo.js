import { memoryOf } from '../../test/support/mount.js';
import { eventually } from '../../test/support/run.js';
import { against, livefs, LONG, medians, megabytes, newWorkspace, under } from '../rig.js';

/** Python that makes `count` files of 1 to 4 KB, twenty to a folder. */
const makeTree = (top, count) => `
    for n in range(${count}):
        folder = f'${top}/{n // 1000}/{n // 20}'
        if n % 20 == 0: os.makedirs(folder)
        write(f'{folder}/file-{n}.js', str(n).ljust(1000 + n % 3000))`;

async function timed(w, command) {
  const script = `sync; start=$(date +%s%N); ${command} > /dev/null; echo $(($(date +%s%N) - start))`;
  return Number(await w.sh(script, LONG)) / 1e9;
}

async function deleting() {
  const protect = (...args) => livefs(undefined, { protect: true, args });
  const [keeping, off, plain] = [await protect(), await protect('--history-deleted', '0'), newWorkspace()];
  await plain.py(`${makeTree('tree', 20_000)}\n    out(0)`, LONG);
  await plain.sh('tar cf tree.tar tree', LONG);
  const untar = `tar xf ${plain.dir}/tree.tar`;
  // Files that have lived for only a moment are scratch.
  const removing = (w) => async () => {
    await w.sh(`livefs forget . > /dev/null; cd "$SRC"; ${untar}; sleep 2`, LONG);
    return timed(w, 'rm -rf tree');
  };
  const removals = await medians({ livefs: removing(keeping), '`--history-deleted 0`': removing(off) });
  against('`rm -rf` of 20,000 files', removals, '`--history-deleted 0`', 1.3);

  const again = (w, command) => async () => (await w.sh('rm -rf tree', LONG), timed(w, command));
  await keeping.sh(`cd "$SRC"; ${untar}`, LONG);
  const times = await medians({
    livefs: again(keeping, 'livefs undo tree'),
    'untarring there': again(off, untar),
    'untarring in a plain folder': again(plain, untar),
  });
  against('undoing that', times, 'untarring there', 1);
  against('undoing that', times, 'untarring in a plain folder');
  for (const { server } of [keeping, off]) await server.stop();
}

/** The names that the work looks up take memory too, so the peak is over that of the same work without history. */
async function memory(what, destroy) {
  const args = ['--history', '2G', '--history-deleted', '1d', '--in-place', '*'];
  const peakOf = async (w) => {
    const empty = memoryOf(w.pid, 'VmRSS');
    await w.py(`${makeTree(`${w.src}/tree`, 100_000)}\n    out(0)`, LONG);
    await w.sh(destroy, LONG);
    const peak = memoryOf(w.pid, 'VmHWM');
    await w.server.stop();
    return { empty, peak };
  };
  const w = await livefs(undefined, { args });
  const [kept, off] = [await peakOf(w), await peakOf(await livefs(undefined, { args: ['--in-place', '*'] }))];
  under(`memory for 100,000 ${what}, at its peak while they are made`, kept.peak - off.peak, 100e6, megabytes);
  const next = await livefs(w.src, { args });
  await eventually(async () => (await next.metric('livefs_history_versions')) === 100_000, 'the store', 600_000);
  under('↳ at the next mount', memoryOf(next.pid, 'VmHWM') - kept.empty, 100e6, megabytes);
  await next.server.stop();
}

export default async function undo() {
  await deleting();
  await memory('deleted files', 'rm -rf tree');
  await memory('versions of overwritten files', 'find tree -type f -exec truncate -s 0 {} +');
}

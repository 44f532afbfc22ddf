import { memoryOf } from '../../test/support/mount.js';
import { against, livefs, LONG, medians, megabytes, newWorkspace, row, time, under, work } from '../rig.js';

/** The time to take `count` locks on one file, with a gap after each, and to give them up one by one. */
const locking = (w, folder, count) => () =>
  w.py(
    `
    fd, start = os.open('${folder}/locked', os.O_RDWR | os.O_CREAT), time.perf_counter()
    for how in fcntl.LOCK_EX, fcntl.LOCK_UN:
        for index in range(${count}):
            fcntl.lockf(fd, how, 1, index * 2)
    out(time.perf_counter() - start)`,
    LONG,
  );

async function locks() {
  const [w, { src }] = [await livefs(undefined, { protect: true }), newWorkspace()];
  const compare = (count) => medians({ livefs: locking(w, w.mnt, count), plain: locking(w, src, count) });
  const [few, many] = [await compare(500), await compare(5000)];
  against('500 byte-range locks on one file, taken and given up', few, 'plain');
  // Its time grows no faster than a plain folder's if the ratio does not rise.
  against('5,000 of them', many, 'plain', few.livefs / few.plain);
  await w.server.stop();
}

export default async function scale() {
  await locks();
  for (const [what, usual] of [
    ['files', 10_000],
    ['handles', 1000],
    ['series', 5000],
    ['followers', 100],
  ]) {
    const measure = async (count) => {
      const own = await livefs();
      const before = memoryOf(own.pid, 'VmRSS');
      const seconds = await work('scale', what, own.mnt, String(count))();
      const bytes = memoryOf(own.pid, 'VmHWM') - before;
      await own.server.stop();
      return { seconds, bytes };
    };
    const [small, large] = [await measure(usual), await measure(usual * 10)];
    const ratio = Math.max(large.seconds / small.seconds, large.bytes / 10 / small.bytes);
    const cost = ({ seconds, bytes }) => `${time(seconds)} each, +${megabytes(bytes)}`;
    if (what === 'files') under('memory for 100,000 names, at its peak', large.bytes, 70e6, megabytes);
    row(
      `${(usual * 10).toLocaleString('en')} ${what}`,
      cost(large),
      `a tenth: ${cost(small)}`,
      ratio.toFixed(2),
      '≤ 1.1',
      ratio <= 1.1 ? 'met' : '**missed**',
    );
  }
}

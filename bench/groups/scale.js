import { memoryOf } from '../../test/support/mount.js';
import { livefs, megabytes, row, time, under, work } from '../rig.js';

export default async function scale() {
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

import { against, livefs, medians, work } from '../rig.js';

export default async function history() {
  for (const [what, args] of [
    ['in place', ['--in-place', '*']],
    ['staged', []],
  ]) {
    const mounts = [];
    const overwrites = async (size) => {
      const own = await livefs(undefined, { args: [...args, '--history', size] });
      mounts.push(own);
      return work('rewrite', `${own.mnt}/small`, 'mount');
    };
    const times = await medians({ livefs: await overwrites('1G'), 'without history': await overwrites('0') });
    against(`Overwriting 4 KiB with history, ${what}`, times, 'without history', 1.5);
    for (const { server } of mounts) await server.stop();
  }
}

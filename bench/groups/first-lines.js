import { against, livefs, LONG, medians, newWorkspace, work } from '../rig.js';
import { timed } from './rows.js';

/** Lookups in a server that has only just started, whose code is not yet compiled. */
export default async function firstLines() {
  const w = newWorkspace();
  const line = 11_900_000;
  await w.sh(`seq -f '%089.0f' 12000000 | head -c 1G > src/big; sync src/big`, LONG);
  const afterMounting = async () => {
    const { mnt, server } = await livefs(w.src);
    await w.sh(`cat ${mnt}/big@line/count`, LONG);
    return timed('lookups', `${mnt}/big@line`, line, 200)().finally(server.stop);
  };
  const times = await medians(
    {
      livefs: afterMounting,
      '`sed -n`': work('shell', `sed -n '${line}{p;q}' ${w.src}/big`),
    },
    15,
  );
  against('the first 200 indexed `@line/N` after mounting, in 1 GiB of 90-byte lines', times, '`sed -n`', 0.0005);
  await w.sh('rm src/big');
}

import fs from 'node:fs';
import { memoryOf } from '../../test/support/mount.js';
import { against, livefs, LONG, medians, megabytes, newWorkspace, under, work } from '../rig.js';
import { timed, writeTable } from './rows.js';

const START = Date.parse('2026-05-01T00:00:00Z');
const LINES_A_SECOND = 10;
const MESSAGE = 'INFO [http-7] GET /orders/1041 answered with 200 after 12 ms for 192.0.2.7';

function writeLog(file) {
  fs.writeFileSync(file, '');
  for (let hour = 0; fs.statSync(file).size < 2 ** 30; hour++) {
    const line = (_, index) =>
      `${new Date(START + hour * 3_600_000 + (index * 1000) / LINES_A_SECOND).toJSON()} ${MESSAGE}\n`;
    fs.appendFileSync(file, Array.from({ length: 3600 * LINES_A_SECOND }, line).join(''));
  }
}

export default async function logsAndTables() {
  const w = newWorkspace();
  writeLog(`${w.src}/app.log`);
  writeTable(`${w.src}/big.csv`);
  await w.sh('sync src/*', LONG);
  const { mnt, server, pid } = await livefs(w.src);
  const same = () => w.sh('test -s ours; cmp ours theirs', LONG);

  // Another span each time, so that nothing is remembered. To /dev/null, grep would stop at the first match.
  const span = await medians({
    livefs: timed('spans', `${mnt}/app.log@time`, 20),
    '`grep`': work('shell', `LC_ALL=C grep '^2026-05-09T10:0[5-7]' ${w.src}/app.log > ${w.dir}/theirs`),
  });
  await w.sh(`cat ${mnt}/app.log@time/2026-05-09T10:05Z..2026-05-09T10:07Z > ours`).then(same);
  against('open and read three minutes of a log of 1 GiB, by `@time`', span, '`grep`', 0.01);

  const column = await medians(
    {
      livefs: () =>
        w.sh('touch src/big.csv; sleep 0.05').then(work('shell', `cat ${mnt}/big.csv@row/2..:price > ${w.dir}/ours`)),
      "Python's `csv`": timed('column', `${w.src}/big.csv`, 'price', `${w.dir}/theirs`),
    },
    3,
  );
  await same();
  against('a whole column of 1 GiB, by `@row/2..:NAME`', column, "Python's `csv`", 1);
  under('peak memory during those', memoryOf(pid, 'VmHWM'), 150e6, megabytes);

  await server.stop();
  await w.sh('rm src/app.log src/big.csv');
}

import fs from 'node:fs';
import { output } from '../../test/support/run.js';
import { against, here, livefs, LONG, medians, newWorkspace, under, work } from '../rig.js';

/** Quoted cells with separators, quotes and line breaks in them, and a quote in a bare cell. */
const RECORDS = [
  '1041,2024-03-01 12:00:07,"Doe, Jane",27" screen,199.00,"said ""fine"" twice"\r\n',
  '1042,2024-03-01 12:00:09,Richard Roe,keyboard,24.50,"first line\nsecond line"\r\n',
  '1043,2024-03-01 12:01:30,Erika Mustermann,cable of two metres,3.10,no remarks\r\n',
].join('');

export const timed =
  (...args) =>
  async () =>
    Number(await output(['/usr/bin/python3', here('groups/rows.py'), ...args.map(String)], LONG));

/** Writes 1 GiB, and gives the number of a row near its end. */
export function writeTable(file) {
  const piece = RECORDS.repeat(10_000);
  const pieces = Math.ceil(2 ** 30 / piece.length);
  fs.writeFileSync(file, 'id,time,name,item,price,note\r\n');
  for (let count = 0; count < pieces; count++) fs.appendFileSync(file, piece);
  return (pieces - 1) * 30_000;
}

export default async function rows() {
  const w = newWorkspace();
  const file = `${w.src}/big.csv`;
  const row = writeTable(file);
  await w.sh(`sync ${file}; seq -f '%089.0f' 3000000 | gzip -1 > src/log.gz`, LONG);
  const { mnt, server } = await livefs(w.src);
  const afresh = (name, script) => () => w.sh(`touch src/${name}; sleep 0.05`).then(work('shell', script));

  const first = await medians(
    { livefs: afresh('big.csv', `cat ${mnt}/big.csv@row/${row}`), "Python's `csv`": timed('module', file, row) },
    3,
  );
  against('first `@row/N` near the end of 1 GiB', first, "Python's `csv`", 0.1);
  const later = await medians(
    {
      livefs: timed('lookups', `${mnt}/big.csv@row`, row, 2000),
      named: timed('lookups', `${mnt}/big.csv@row`, row, 2000, ':price'),
      '`@line/N`': timed('lookups', `${mnt}/big.csv@line`, row, 2000),
    },
    15,
  );
  against('later ones', later, '`@line/N`', 1.25);
  against('later ones of `@row/N:NAME`', { ...later, livefs: later.named }, '`@line/N`', 1.5);

  const counting = `cat ${mnt}/log.gz@line/count`;
  const packed = await medians(
    {
      livefs: afresh('log.gz', counting),
      later: timed('lookups', `${mnt}/log.gz@line`, 3_000_000, 100),
      '`zcat`': work('shell', `zcat ${w.src}/log.gz`),
    },
    3,
  );
  against('`@line/count` of a gzip file with 270 MB of text', packed, '`zcat`', 3);
  against('later lookups in it', { ...packed, livefs: packed.later }, '`zcat`', 0.01);
  const during = work('during', `${mnt}/.livefs/host/loadavg`, `touch ${w.src}/log.gz; ${counting}`);
  under('p99 of a stats read during that count', (await medians({ during }, 3)).during, 0.01);

  await server.stop();
  await w.sh('rm src/big.csv src/log.gz');
}

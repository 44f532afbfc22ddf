// Histograms, logs and series/. It takes about a minute.
import fs from 'node:fs';
import { freeAddress } from '../../test/support/apps.js';
import { eventually, sleep } from '../../test/support/run.js';
import { against, livefs, LONG, medians, newWorkspace, work } from '../rig.js';
import { pushgateway, statsWork } from '../stats-rig.js';

const LINES = 200_000;
const PATTERN = '"(?P<method>[A-Z]+) [^"]*" (?P<code>\\d{3}) ';

async function observations() {
  const w = await livefs(undefined, { source: false });
  const times = await medians({
    livefs: statsWork('increment', `${w.mnt}/histograms/wait_seconds`, '0.2'),
    Pushgateway: statsWork('push', await pushgateway(w), 'histogram'),
  });
  against('`echo 0.2 >> histograms/x`', times, 'Pushgateway', 0.25);
}

async function accessLog() {
  const { dir } = newWorkspace();
  const line = (n) =>
    `10.0.${n % 250}.${n % 199} - - [01/Mar/2026:04:${10 + (n % 50)}:11 +0000] "${n % 5 ? 'GET' : 'POST'} /shop/item/${n} HTTP/1.1" ` +
    `${[200, 200, 404, 500][n % 4]} ${n % 9000} "-" "Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/128.0"\n`;
  const batch = Buffer.from(Array.from({ length: LINES }, (_, n) => line(n)).join(''));
  const [ours, theirs, address] = [`${dir}/src/ours.log`, `${dir}/src/theirs.log`, await freeAddress()];
  for (const log of [ours, theirs]) fs.writeFileSync(log, '');
  fs.writeFileSync(
    `${dir}/c.yaml`,
    JSON.stringify({ logs: { [ours]: [{ match: PATTERN, counter: 'requests_total' }] } }),
  );
  fs.writeFileSync(
    `${dir}/a.mtail`,
    `counter requests_total by method, code\n/${PATTERN}/ {\n  requests_total[$method][$code]++\n}\n`,
  );
  const w = await livefs(undefined, { source: false, args: ['--metrics', '0', '--config', `${dir}/c.yaml`] });
  const [host, port] = address.split(':');
  // By default mtail looks every 250 ms, which would count against it.
  const flags = ['--progs', `${dir}/a.mtail`, '--logs', theirs, '--poll_interval', '10ms', '--logtostderr'];
  const mtail = w.start(['mtail', ...flags, '--address', host, '--port', port], { ...LONG, cwd: '/' });
  const total = async (url) =>
    [...(await (await fetch(url)).text()).matchAll(/^requests_total\{.* (\S+)$/gm)].reduce(
      (sum, [, n]) => sum + Number(n),
      0,
    );
  await eventually(() =>
    total(`http://${address}/metrics`).then(
      () => true,
      () => false,
    ),
  );
  const counting = (log, url) => async () => {
    const [wanted, began] = [(await total(url)) + LINES, performance.now()];
    fs.appendFileSync(log, batch);
    let count;
    while ((count = await total(url)) < wanted && performance.now() - began < 120_000) await sleep(25);
    if (count !== wanted) throw new Error(`${url} counted ${count} lines of ${wanted}`);
    return (performance.now() - began) / 1000;
  };
  const times = await medians({ livefs: counting(ours, w.url), mtail: counting(theirs, `http://${address}/metrics`) });
  against('200,000 lines of an access log, until a scrape has them', times, 'mtail', 1);
  await mtail.kill();
}

async function oneSeries() {
  const among = async (count) => {
    const w = await livefs(undefined, { source: false });
    await w.sh(`(seq -f 'm%g 1' ${count - 1}; echo x 1) > textfile/all.prom; cat series/x`, LONG);
    return work('cat', `${w.mnt}/series/x`);
  };
  const times = await medians({ livefs: await among(100_000), 'among 100': await among(100) }, 5);
  against('`cat series/x` among 100,000 series', times, 'among 100', 2);
}

export default async function ask() {
  for (const part of [observations, accessLog, oneSeries]) await part();
}

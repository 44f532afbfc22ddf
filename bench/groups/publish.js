import { memoryOf } from '../../test/support/mount.js';
import { against, livefs, medians, megabytes, newWorkspace, under, work } from '../rig.js';
import { nodeExporter, pushgateway, statsWork } from '../stats-rig.js';

const stats = (...args) => livefs(undefined, { source: false, args: ['--metrics', '0', ...args] });

async function increments() {
  const [w, kept] = [await stats(), await stats('--state', `${newWorkspace().dir}/state`)];
  const address = await pushgateway(w);
  const times = await medians({
    livefs: statsWork('increment', `${w.mnt}/counters/x`),
    kept: statsWork('increment', `${kept.mnt}/counters/x`),
    Pushgateway: statsWork('push', address),
  });
  against('`echo 1 >> counters/x`', times, 'Pushgateway', 0.25);
  against('the same with `--state`', { ...times, livefs: times.kept }, 'Pushgateway', 0.25);
}

async function scrapes() {
  const w = await stats();
  const exporter = await nodeExporter(w, (file, n) => `file="${file}",n="${n}"`);
  await w.sh('cp $SRC/prom/* textfile');
  const times = await medians({
    livefs: work('scrape', w.url, `cp ${w.src}/prom/0.prom ${w.mnt}/textfile`),
    node_exporter: work('scrape', exporter),
  });
  against('scrape of 10,000 series in text files', times, 'node_exporter', 0.1);
}

async function waits() {
  const { mnt, url } = await stats();
  const big = `${mnt}/textfile/big.prom`;
  const loads = {
    'a text of 400,000 series is refused': `! seq -f 'm%g 1' 400000 2> /dev/null > ${big}`,
    'one of 199,000 is published and removed': `seq -f 'm%g 1' 199000 > ${big}; rm ${big}; sleep 0.5`,
    'it is published and scraped': `seq -f 'm%g 1' 199000 > ${big}; curl -sf --compressed -o /dev/null ${url}`,
  };
  for (const [what, script] of Object.entries(loads)) {
    const { longest } = await medians({ longest: statsWork('longest_wait', `${mnt}/counters/x`, script) }, 3);
    under(`longest wait of another publisher while ${what}`, longest, 0.05);
  }
}

async function memory() {
  const w = await livefs();
  const before = memoryOf(w.pid, 'VmRSS');
  await work('scale', 'series', w.mnt, '50000')();
  under('memory for 50,000 files in `values/`, at its peak', memoryOf(w.pid, 'VmHWM') - before, 60e6, megabytes);
}

export default async function publish() {
  for (const part of [increments, scrapes, waits, memory]) await part();
}

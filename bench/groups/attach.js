import { samples } from '../../test/support/apps.js';
import { eventually } from '../../test/support/run.js';
import { against, here, livefs, LONG, medians, megabytes, peer, under, work } from '../rig.js';
import { nodeExporter, statsWork } from '../stats-rig.js';

export default async function attach() {
  const w = await livefs(undefined, { source: false, args: ['--metrics', '0'] });
  const start = async (instance) => {
    const job = w.start(['node', here('attached.js'), w.mnt, String(instance)], { ...LONG, cwd: '/' });
    await job.shows('ready', 60_000);
    return job;
  };
  const workers = [await start(0)];
  await w.sh('cat shop/0/now metrics');
  under('memory that `attach()` adds to a process', Number(await w.sh('cat shop/0/added')), 10e6, megabytes);
  under('the same in Python', await statsWork('client_memory', here('../clients/python'), w.mnt)(), 10e6, megabytes);

  const bare = await peer(w, 'bare', ['node', here('bare-fuse-native.cjs')], 'now');
  const reads = await medians({
    livefs: work('cat', `${w.mnt}/shop/0/now`),
    'fuse-native': work('cat', `${bare}/now`),
  });
  against("open, read, close an attached program's file", reads, 'fuse-native', 0.6);

  while (workers.length < 100) workers.push(await start(workers.length));
  const exporter = await nodeExporter(w, (file, n) => `app="shop",n="${n}",worker="${file}"`);
  const isWhole = async () => (await samples(w, /^m\{/)).length === 10_000;
  await eventually(isWhole);
  const compare = (rounds) =>
    medians({ livefs: work('scrape', w.url), node_exporter: work('scrape', exporter) }, rounds);
  // For their first 60 scrapes or so, the 100 workers also keep the compiler busy.
  const [early, scrapes] = [await compare(5), await compare(15)];
  if (!(await isWhole())) throw new Error('a scrape went on without some of the processes');
  against('scrape of 10,000 series over 100 attached processes', scrapes, 'node_exporter', 0.5);
  against('the same, in their first 60 scrapes', early, 'node_exporter');
  await Promise.all(workers.map((job) => job.kill()));
}

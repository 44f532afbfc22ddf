// What groups/ask.js, attach.js and publish.js share.
import { freeAddress } from '../test/support/apps.js';
import { eventually, output } from '../test/support/run.js';
import { here, LONG } from './rig.js';

export const statsWork =
  (...args) =>
  async () =>
    Number(await output(['/usr/bin/python3', '-B', here('stats-work.py'), ...args], LONG));

/** Starts Pushgateway, and gives its address. */
export async function pushgateway(w) {
  const address = await freeAddress();
  w.start(['prometheus-pushgateway', `--web.listen-address=${address}`, '--persistence.file='], { ...LONG, cwd: '/' });
  await eventually(() =>
    fetch(`http://${address}/-/ready`).then(
      ({ ok }) => ok,
      () => false,
    ),
  );
  return address;
}

/** Starts node_exporter over 100 files of 100 series, which it leaves in the source's `prom/`, and gives its URL. */
export async function nodeExporter(w, labelsOf) {
  for (let file = 0; file < 100; file++) {
    const lines = Array.from({ length: 100 }, (_, n) => `m{${labelsOf(file, n)}} ${n / 7}\n`);
    w.put(`prom/${file}.prom`, `# HELP m Made up.\n# TYPE m gauge\n${lines.join('')}`);
  }
  const address = await freeAddress();
  const flags = [
    '--collector.disable-defaults',
    '--collector.textfile',
    `--collector.textfile.directory=${w.src}/prom`,
  ];
  await w.start(['prometheus-node-exporter', ...flags, `--web.listen-address=${address}`], LONG).shows('Listening');
  return `http://${address}/metrics`;
}

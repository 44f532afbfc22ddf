// Programs that attach to a workspace's mount, and ways to read what it serves.
import fs from 'node:fs';
import net from 'node:net';
import { ROOT } from './mount.js';
import { eventually, output, run } from './run.js';

/** Writes a program that can import `livefs` and `prom-client`. */
export function writeProgram(w, name, text) {
  fs.mkdirSync(`${w.dir}/node_modules`, { recursive: true });
  for (const [module, target] of [
    ['livefs', ROOT],
    ['prom-client', `${ROOT}/node_modules/prom-client`],
  ])
    if (!fs.existsSync(`${w.dir}/node_modules/${module}`)) fs.symlinkSync(target, `${w.dir}/node_modules/${module}`);
  fs.writeFileSync(`${w.dir}/${name}`, text);
  return `${w.dir}/${name}`;
}

/** Gives a program's `do(code)`, which has it run a line of its standard input and gives the JSON of the result. */
export function commanded(job) {
  let count = 0;
  job.do = async (code) => {
    const mark = `done ${++count} `;
    job.stdin.write(`${JSON.stringify([mark, code])}\n`);
    const found = await eventually(
      () => new RegExp(`^${mark}(.*)\n`, 'm').exec(job.stdout),
      () => `${code}: ${job.stderr}`,
    );
    return JSON.parse(found[1]);
  };
  return job;
}

const NODE_PROGRAM = `
  import readline from 'node:readline';
  import { attach, mount } from 'livefs';
  import * as prom from 'prom-client';
  const registry = prom.register;
  const jobs = new prom.Counter({ name: 'jobs_total', help: 'Jobs.' });
  const depth = new prom.Gauge({ name: 'depth', help: 'Depth.' });
  const join = async (options, at = process.env.MNT) => void (globalThis.fs = await attach(at, options));
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [mark, code] = JSON.parse(line);
    const result = await eval('(async () => {' + code + '})()').catch((error) => 'threw ' + error.message);
    console.log(mark + JSON.stringify(result ?? null));
  }`;

/** A Node program with the counter `jobs` and the gauge `depth`. `join(options)` attaches it as `fs`. */
export function nodeProgram(w, wrap = []) {
  const file = fs.existsSync(`${w.dir}/app.mjs`) ? `${w.dir}/app.mjs` : writeProgram(w, 'app.mjs', NODE_PROGRAM);
  return commanded(w.start([...wrap, 'node', file], { cwd: w.dir, input: null, timeout: 300_000 }));
}

const PYTHON_PROGRAM = `
import json, logging, os, sys, time, livefs, prometheus_client as prom
registry = prom.CollectorRegistry()
jobs = prom.Counter('jobs', 'Jobs.', registry=registry)
for line in sys.stdin:
    mark, code = json.loads(line)
    result = None
    try:
        exec(code)
    except Exception as error:
        result = 'threw %s' % error
    print(mark + json.dumps(result), flush=True)`;

/** The same in Python, where the code sets `result`. It reads the client before `wrap` takes its rights. */
export function pythonProgram(w, wrap = []) {
  fs.copyFileSync(`${ROOT}/clients/python/livefs.py`, `${w.dir}/livefs.py`);
  const argv = [...wrap, '/usr/bin/python3', '-B', '-c', PYTHON_PROGRAM];
  return commanded(w.start(argv, { cwd: w.dir, input: null, timeout: 300_000 }));
}

export const OPENMETRICS = 'application/openmetrics-text;version=1.0.0';
export const scrape = async (w, accept = '*/*') =>
  (await fetch(w.url, { headers: { accept }, signal: AbortSignal.timeout(30_000) })).text();
/** The sample lines that match, sorted. */
export const samples = async (w, pattern = /^(?!#|livefs_)./) =>
  (await scrape(w))
    .split('\n')
    .filter((line) => pattern.test(line))
    .sort();

/** Scrapes until the samples are as wanted, since on a loaded machine a process can miss one scrape. */
export async function expectSamples(t, w, pattern, wanted, message) {
  let found;
  await eventually(async () => String((found = await samples(w, pattern))) === String(wanted)).catch(() => {});
  t.same(found, wanted, message);
}

const REFERENCE = `
import json, sys
from prometheus_client import parser
from prometheus_client.openmetrics import parser as strict
for plain, opened in json.load(sys.stdin):
    families = list(strict.text_string_to_metric_families(opened))
    list(parser.text_string_to_metric_families(plain))
print(json.dumps({family.name: family.type for family in families}))`;

export const bothFormats = async (w) => [await scrape(w), await scrape(w, OPENMETRICS)];

/** Throws unless promtool and the reference parsers take each pair of scrapes. Gives the last one's OpenMetrics types. */
export async function validate(...pairs) {
  const { status, stderr } = await run(['promtool', 'check', 'metrics'], { input: pairs.at(-1)[0] });
  // Status 3 is for style, such as a counter without _total.
  if (status !== 0 && status !== 3) throw new Error(stderr);
  return JSON.parse(await output(['/usr/bin/python3', '-c', REFERENCE], { input: JSON.stringify(pairs) }));
}

export async function freeAddress() {
  const server = net.createServer();
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return `127.0.0.1:${port}`;
}

/** Starts Prometheus on the mount's endpoint, and gives a way to query it. */
export async function prometheus(w, interval = '200ms') {
  const address = await freeAddress();
  const job = {
    job_name: 'livefs',
    scrape_interval: interval,
    scrape_timeout: interval,
    static_configs: [{ targets: [new URL(w.url).host] }],
  };
  fs.writeFileSync(`${w.dir}/prometheus.yml`, JSON.stringify({ scrape_configs: [job] }));
  w.start(
    ['prometheus', '--config.file=prometheus.yml', '--storage.tsdb.path=tsdb', `--web.listen-address=${address}`],
    { cwd: w.dir, timeout: 300_000 },
  );
  const ask = (query) =>
    fetch(`http://${address}/api/v1/query?query=${encodeURIComponent(query)}`)
      .then((answer) => answer.json())
      .then(
        ({ data }) => data.result[0]?.value[1],
        () => undefined,
      );
  return (query) => eventually(() => ask(query), query, 40_000);
}

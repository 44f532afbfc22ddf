// Workers under Node's cluster module and under pm2, with one of them killed.
import t from 'tap';
import { expectSamples, prometheus, writeProgram } from '../support/apps.js';
import { mounted, ROOT } from '../support/mount.js';
import { eventually } from '../support/run.js';

const worker = (instance) => `
  const { attach } = await import('livefs');
  const prom = await import('prom-client');
  const jobs = new prom.Counter({ name: 'jobs_total', help: 'Jobs.' });
  const fs = await attach(process.env.MNT, { name: 'shop', instance: ${instance}, registry: prom.register });
  fs.file('pid', () => process.pid, { write: (text) => jobs.inc(Number(text)) });
  process.on('SIGINT', () => fs.detach().then(() => process.exit()));`;

/** The pids of three workers, none of them among `old`. */
const workers = (w, old = []) =>
  eventually(
    async () => {
      const pids = (await w.try('cat shop/*/pid')).stdout.split('\n').filter(Boolean).map(Number);
      return pids.length === 3 && !pids.some((pid) => old.includes(pid)) && pids;
    },
    'three workers',
    60_000,
  );
const work = (w, count) => w.sh(`for file in shop/*/pid; do echo ${count} > $file; done`);

t.test("cluster: Prometheus's increase() stays right across a killed worker", async (t) => {
  const w = await mounted(t, { source: false, args: ['--metrics', '0'] });
  const query = await prometheus(w, '500ms');
  const program = `
    import cluster from 'node:cluster';
    if (cluster.isPrimary) for (const n of [1, 2, 3]) cluster.fork().on('exit', () => cluster.fork());
    else { ${worker('cluster.worker.id')} }`;
  w.start(['node', writeProgram(w, 'cluster.mjs', program)], { cwd: w.dir, timeout: 300_000 });
  const [victim] = await workers(w);
  const seen = (total) => query(`count_over_time((jobs_total{app="shop"} == ${total})[1m:500ms]) >= 3`);
  await seen(0);
  await work(w, 100);
  await seen(300);
  process.kill(victim, 'SIGKILL');
  await workers(w, [victim]);
  await work(w, 10);
  await seen(330);
  t.equal(await query('resets(jobs_total[5m])'), '0');
  // increase() stretches what it saw to the edges of its range, by up to one interval of the many here.
  const [increase, scrapes] = [await query('increase(jobs_total[5m])'), await query('count_over_time(jobs_total[5m])')];
  t.ok(increase >= 330 && increase <= 330 * (1 + 2 / (scrapes - 2)), `${increase} over ${scrapes} scrapes`);
  t.equal(await query('count(livefs_application_up == 0)'), '1');
});

t.test('pm2: one sum over its workers, across a kill and a reload', async (t) => {
  const w = await mounted(t, { source: false, args: ['--metrics', '0'] });
  // pm2 looks for updates, so it gets a namespace with no network. Its workers then attach through the file.
  const env = { PM2_HOME: `${w.dir}/pm2`, PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true' };
  const pm2 = ['unshare', '--net', 'node', `${ROOT}/test/peers/node_modules/pm2/bin/pm2`];
  const program = writeProgram(w, 'worker.mjs', worker('process.env.NODE_APP_INSTANCE'));
  w.start([...pm2, 'start', program, '-i', '3', '--no-daemon', '--listen-timeout', '200'], {
    cwd: w.dir,
    env,
    timeout: 300_000,
  });
  const [victim] = await workers(w);
  await work(w, 100);
  await expectSamples(t, w, /^jobs/, ['jobs_total{app="shop"} 300']);
  process.kill(victim, 'SIGKILL');
  const pids = await workers(w, [victim]);
  await work(w, 10);
  await w.sh(`${pm2.join(' ')} reload all`, { cwd: w.dir, env });
  await workers(w, pids);
  await work(w, 1);
  await expectSamples(t, w, /^(jobs|livefs_application_up)/, [
    'jobs_total{app="shop"} 333',
    ...[0, 1, 2].map((n) => `livefs_application_up{app="shop",worker="${n}"} 1`),
  ]);
  await w.sh(`${pm2.join(' ')} kill`, { cwd: w.dir, env });
});

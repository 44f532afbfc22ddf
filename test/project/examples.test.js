import t from 'tap';
import { mounted, mountsUnder, ROOT, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const EXAMPLES = `${ROOT}/examples`;

t.test('shop.js', async (t) => {
  const w = workspace(t);
  const shop = w.start(['node', `${EXAMPLES}/shop.js`, w.mnt], { env: { PORT: '0', METRICS_PORT: '0' } });
  await shop.shows('/metrics');
  const [orders, metrics] = shop.stdout.match(/http:[^,\s]+/g);
  await w.sh(`for client in ada ada bob; do curl -sf -X POST '${orders}'?client=$client; done`);
  t.equal(await w.sh('cd mnt; cat queue/depth clients/ada; ls clients'), '3\n{\n  "orders": 2\n}\nada\nbob\n');
  t.equal(await w.sh('tail -1 mnt/events'), 'order 3 from "bob"\n');
  t.equal(await w.sh('echo debug > mnt/log-level; ! echo loud > mnt/log-level; cat mnt/log-level'), 'debug\n');
  t.match(await w.sh(`curl -sf ${metrics}`), /^shop_orders_total 3$/m);
  await shop.kill('SIGINT');
  t.same(mountsUnder(w.dir), []);
});

t.test('the config, the sensor, the cron job and the alerts that watch them', async (t) => {
  const w = await mounted(t, { source: false, args: ['--config', `${EXAMPLES}/livefs.yaml`, '--metrics', '0'] });
  t.equal(await w.sh('cat system/kernel'), await w.sh('uname -sr'));
  t.match(await w.sh('cat disk'), /^Filesystem/);

  w.start(['python3', `${EXAMPLES}/sensor.py`, w.mnt]);
  await eventually(async () => /^readings_total\{room="kitchen"\} 2$/m.test(await w.sh('cat metrics')));
  t.match(await w.sh('cat metrics'), /^temperature_celsius\{room="kitchen"\} \d\d/m);

  await w.sh(`${EXAMPLES}/backup-job.sh $MNT $SRC $DIR/backup.tar.gz`);
  t.equal((await w.try(`${EXAMPLES}/backup-job.sh $MNT $DIR/missing $DIR/backup.tar.gz`)).status, 1);
  const scrape = await w.sh('cat metrics');
  t.match(scrape, /^backup_runs_total\{result="ok"\} 1\nbackup_runs_total\{result="failed"\} 1$/m);
  t.match(scrape, /^backup_last_success_timestamp_seconds \d{10}$/m);
  t.match(await w.sh('cat streams/backups'), /^\S+ ok\n\S+ failed\n$/);

  t.match(await w.sh(`promtool check config ${EXAMPLES}/prometheus.yml`), 'SUCCESS: 5 rules found');
});

t.test('make demo shows its sights, and unmounts on Ctrl-C', async (t) => {
  const w = workspace(t);
  const demo = w.start(['make', '-C', ROOT, 'demo'], { env: { TMPDIR: w.dir } });
  await demo.shows('Press Ctrl-C');
  t.match(
    demo.stdout,
    /^1 .* overwritten [^]*^pear\napple\nfig\n[^]*loadavg\n[\d. ]+\n[^]*^temperature\{.*\} 21.5\n[^]*^request 999999$/m,
  );
  t.match(demo.stdout, /depth\n\d+\n[^]*^1: debug\n2: debug\n[^]*^shop_orders_total\S+ \d+\n[^]*^at buildReport /m);
  t.equal(mountsUnder(w.dir).length, 1);
  await demo.kill('SIGINT');
  t.match(demo.stdout, /Unmounted\.\n$/);
  t.same(mountsUnder(w.dir), []);
  t.equal(await w.sh('ls'), 'bin\nsrc\n');
});

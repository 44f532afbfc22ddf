import fs from 'node:fs';
import t from 'tap';
import { parse } from 'yaml';
import { loadConfig } from '../../dist/server/config.js';
import { scrape } from '../support/apps.js';
import { mounted, ROOT } from '../support/mount.js';
import { run } from '../support/run.js';

const example = (name) => parse(fs.readFileSync(`${ROOT}/examples/${name}`, 'utf8'));
const rules = example('prometheus.yml').rule_files.flatMap((file) => example(file).groups[0].rules);

t.test('each alert fires when it should, and only then', async (t) => {
  const options = { cwd: `${ROOT}/examples` };
  t.match(await run(['promtool', 'test', 'rules', 'alerts.test.yml'], options), { status: 0 });
  t.match(await run(['promtool', 'check', 'config', 'prometheus.yml'], options), { status: 0 });
  const fired = example('alerts.test.yml').tests.flatMap((test) =>
    test.alert_rule_test.filter((each) => each.exp_alerts),
  );
  t.same(new Set(fired.map(({ alertname }) => alertname)), new Set(rules.map(({ alert }) => alert)));
  const silentMs =
    1000 *
    rules
      .find(({ alert }) => alert === 'SensorSilent')
      .expr.split('>')
      .at(-1);
  t.ok(
    loadConfig(`${ROOT}/examples/livefs.yaml`).expire.every(([, ms]) => ms > 10 * silentMs),
    'values outlast it',
  );
});

t.test('a mount has the metrics that the alerts name', async (t) => {
  const config = JSON.stringify({ ...example('livefs.yaml'), logs: { 'a.log': [{ match: 'x', counter: 'x_total' }] } });
  const w = await mounted(t, {
    before: (w) => w.put('../c.yaml', config),
    args: ['--config', 'c.yaml', '--metrics', '0'],
  });
  await w.sh(`
    echo 1 > $STATS/values/free; false > $STATS/values/free || true
    livefs run . backup -- ${ROOT}/examples/backup-job.sh $STATS $DIR/bin $DIR/a.tgz`);
  const text = await scrape(w);
  for (const name of rules.flatMap(({ expr }) => expr.match(/\b(livefs|backup)_\w+/g) ?? []))
    t.match(text, new RegExp(`^${name}[{ ]`, 'm'));
  t.match(text, 'livefs_rewrite_discards_total{reason="failed"} 0');
});

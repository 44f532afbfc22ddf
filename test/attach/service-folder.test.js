// What livefs adds to a service's folder: its metrics, and the knobs that its instances share.
import fs from 'node:fs';
import t from 'tap';
import { nodeProgram, pythonProgram, validate } from '../support/apps.js';
import { AS_NOBODY, mounted, ROOT } from '../support/mount.js';
import { eventually } from '../support/run.js';

const shows = (w, script, wanted) => {
  let found;
  return eventually(
    async () => (found = (await w.try(`cd $STATS; ${script}`)).stdout) === wanted,
    () => `${script} to give ${wanted}, and not ${found}`,
  );
};

const withKnob = (instance) => `
  globalThis.got = [];
  await join({ name: 'shop', instance: '${instance}', registry });
  fs.file('log/level', () => got.at(-1) ?? 'info', { write: (text) => {
    if (text === 'loud\\n' || text === 'not ${instance}\\n') throw new Error('no such level');
    got.push(text);
  } })`;

for (const [how, options] of [
  ['mount', { source: false, args: ['--restart', '--allow-other'] }],
  ['protect', { protect: true }],
]) {
  t.test(`a service's metrics and knobs, on ${how}`, async (t) => {
    const w = await mounted(t, options);
    const sh = (script) => w.sh(`cd $STATS; ${script}`);
    const [one, two, late] = [nodeProgram(w), pythonProgram(w), nodeProgram(w)];
    await one.do(`${withKnob(1)}; jobs.inc(3); depth.set(7)`);
    await two.do(`
got = []; jobs.inc(4)
fs = livefs.attach(os.environ['MNT'], name='shop', instance=2, registry=registry)
fs.file('log/level', lambda: got[-1] if got else 'info', write=got.append)`);
    await sh('echo 1 > values/elsewhere');
    await shows(
      w,
      `grep -v '^#' shop/metrics | sort`,
      'depth{app="shop",worker="1"} 7\njobs_total{app="shop"} 7\n' +
        'livefs_application_up{app="shop",worker="1"} 1\nlivefs_application_up{app="shop",worker="2"} 1\n',
    );
    t.equal(await sh('grep -h ^jobs shop/[12]/metrics'), 'jobs_total{app="shop"} 3\njobs_total{app="shop"} 4\n');
    await validate([await sh('cat shop/metrics'), '# EOF\n']);
    t.equal(await sh('ls shop shop/1 | xargs'), 'shop: 1 2 log metrics shop/1: log metrics\n');

    t.equal(
      await sh('cat shop/log/level; echo debug > shop/log/level; cat shop/log/level'),
      '1: info\n2: info\n1: debug\n2: debug\n',
    );
    for (const script of ['echo warn > shop/log/level', 'rm -f shop/log/level'])
      t.match(await w.try(`cd $STATS; ${AS_NOBODY.join(' ')} sh -c '${script}'`), { stderr: /Permission denied/ });
    t.match(await w.try('echo "not 1" > $STATS/shop/log/level'), { stderr: /Invalid argument/ });
    t.match(await w.reasons(), /shop\/1: no such level/);

    process.kill(one.pid, 'SIGSTOP');
    t.equal(await sh('echo trace > shop/log/level; cat shop/log/level'), '1: (no answer)\n2: trace\n');
    process.kill(one.pid, 'SIGCONT');
    await shows(w, 'cat shop/log/level', '1: trace\n2: trace\n');

    await sh('echo own > shop/1/log/level');
    process.kill((await w.report('status')).pid, 'SIGKILL');
    await shows(w, 'cat shop/log/level', '1: own\n2: trace\n');
    await Promise.all([two.kill(), late.do(withKnob(10))]);
    await shows(w, 'cat shop/log/level', '1: own\n10: trace\n');
    t.same(await one.do('return got'), ['debug\n', 'trace\n', 'own\n'], 'a restart repeats no write');
    t.match(await sh('cat shop/10/metrics'), 'jobs_total{app="shop"} 0');

    t.match(await w.try('echo loud > $STATS/shop/log/level'), { stderr: /Invalid argument/ });
    await late.do(`await fs.detach(); ${withKnob(3)}`);
    await shows(w, 'cat shop/3/log/level', 'trace\n');
    await sh('rm shop/log/level');
    await late.do(`await fs.detach(); ${withKnob(3)}`);
    await shows(w, 'cat shop/log/level', '1: own\n3: info\n');

    await late.do(`fs.file('metrics', () => 'mine')`);
    t.equal(await sh('cat shop/3/metrics'), 'mine', "a program's own name wins");
    await late.do(`fs.remove('metrics')`);
    await shows(w, 'grep ^jobs shop/3/metrics', 'jobs_total{app="shop"} 0\n');
    await late.do(`await fs.detach(); await join({ name: 'shop', instance: 'metrics' }); fs.file('a', () => 1)`);
    t.equal(await sh('cat shop/metrics/a'), '1\n', 'and so does that of an instance');
    await Promise.all([late.kill(), one.kill()]);
    await shows(w, 'ls | grep -c shop', '0\n');
    t.equal(await w.metric('livefs_publications'), 1);
  });
}

t.test('a stored value reaches a client that speaks only what the first release did', async (t) => {
  const w = await mounted(t, {
    source: false,
    args: ['--state', 'state'],
    before: (w) => {
      fs.mkdirSync(`${w.dir}/state`, { mode: 0o700 });
      fs.copyFileSync(`${ROOT}/test/fixtures/state-knob-1/state`, `${w.dir}/state/state`);
    },
  });
  const asked = await w.sh(`
    exec 3<> self/.attach
    echo '{"type":"hello","version":1,"name":"shop","instance":"9"}' >&3
    echo '{"type":"define","path":"log-level","kind":"file","writable":true}' >&3
    grep -m1 '"write"' <&3`);
  t.match(JSON.parse(asked), { path: 'log-level', text: 'debug\n' });
});

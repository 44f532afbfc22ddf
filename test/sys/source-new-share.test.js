import fs from 'node:fs';
import t from 'tap';
import { mounted } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';
import { Share } from '../support/share.js';

const SOON = { timeout: 10_000 };

/** Mounts a share at `place` in the source that is frozen from its first moment there. */
async function frozenShare(t, w, place) {
  const share = new Share(w, `${w.dir}/elsewhere`);
  fs.writeFileSync(`${share.far}/f`, 'far\n');
  await share.mount();
  await share.freeze();
  w.beforeRemoval.unshift(() => share.thaw());
  w.beforeRemoval.push(() => share.drop());
  const bind = `import ctypes; out(ctypes.CDLL(None).mount(b'${share.point}', b'${w.src}/${place}', None, 4096, None))`;
  t.equal(await w.py(bind, { cwd: w.dir }), 0);
  return share;
}

const BESIDE = {
  'an idle mount': 'pass',
  'a program that keeps looking at its place': `while True: time.sleep(0.005); os.path.exists('d/share/missing')`,
  'a listing that was opened before': `
    folder = os.open('d', os.O_RDONLY)
    while True: time.sleep(0.01); [each.stat() for each in os.scandir(folder)]`,
};

t.jobs = 3;
for (const [name, script] of Object.entries(BESIDE))
  t.test(`a share that is mounted later and never answers holds up only its users: ${name}`, async (t) => {
    const w = await mounted(t, { before: (w) => w.put('d/share/beneath', '') });
    const beside = w.bgPy(`\n    print('begun', flush=True)\n    ${script.trim()}`);
    await beside.shows('begun');
    const share = await frozenShare(t, w, 'd/share');
    try {
      const [doomed, patient] = [w.bg('exec cat d/share/f'), w.bg('sleep 1; exec cat d/share/f')];
      await sleep(300);
      await w.sh('cat $STATS/self/status', SOON);
      t.equal(await w.sh('echo 1 > d/new; ls -l d | wc -l; cat d/new', SOON), '3\n1\n');
      await eventually(async () => (await w.report('status')).stuck === `${w.src}/d/share`);
      for (const job of [doomed, beside]) void job.kill();
      await eventually(() => !doomed.running && !beside.running, 'the callers to end', SOON.timeout);
      share.thaw();
      t.match(await patient.done, { status: 0, stdout: 'far\n' });
      t.equal(await w.sh('sleep 1; ls d/share; stat -c %Y d/share'), `f\n${await w.sh('stat -c %Y $FAR')}`);
    } finally {
      share.thaw();
    }
  });

// Cuts the power under random work, boots again, and checks what the manual promises. power-jobs.py has both the work
// and the checks. CUTS is the number of cuts, SEED picks the work and the moments, JOBS names the only jobs,
// and ON the only filesystem.
import { EventEmitter, once } from 'node:events';
import { fileURLToPath } from 'node:url';
import fc from 'fast-check';
import t from 'tap';
import { run, sleep } from '../support/run.js';
import { Machine } from './guest.js';
import { VolatileDisk } from './volatile-disk.js';

const JOBS_PY = fileURLToPath(new URL('power-jobs.py', import.meta.url));
const CUTS = Number(process.env.CUTS || 102);
const SEED = Number(process.env.SEED || 1);
/** Slow jobs get no longer than this. */
const WORK_MS = 8000;
const FILESYSTEMS = {
  // Without this option, ext4 makes up for a sync that is missing before a rename.
  ext4: {
    format: ['mke2fs', '-q', '-t', 'ext4', '-b4096', '-Elazy_itable_init=0'],
    mount: '-t ext4 -o noauto_da_alloc',
  },
  xfs: { format: ['mkfs.xfs', '-q'], mount: '-t xfs' },
  btrfs: { format: ['mkfs.btrfs', '-q'], mount: '-t btrfs' },
};
/** Each sync by the code that makes it, with a job that needs it and what must then be found. */
const SYNCS = {
  'the new content, before a swap': [String.raw`await fsync[0-9]*\(into\)`, 'swap', /swap.json is torn/],
  'the file, after a copy-back': [
    String.raw`await fsync[0-9]*\(target\)`,
    'copy-back',
    /linked.json (is torn|has lost)/,
  ],
  'the state': [String.raw`await fdatasync[0-9]*\(file.fd\)`, 'publish', /counter has lost|damaged/],
};

const plans = (count, jobs, seed) =>
  fc.sample(
    fc.noBias(
      fc.record({
        seed: fc.nat(),
        // One job's sync can cover for another's, so few run at once.
        jobs: fc.subarray(jobs, { minLength: 1, maxLength: Math.min(3, jobs.length) }),
        // The cut comes this long after so many steps of work, or then waits for a flush, when the most is at stake.
        steps: fc.integer({ min: 1, max: 8 }),
        ms: fc.nat(400),
        moment: fc.constantFrom('any', 'any', 'any', 'flush', 'flush', 'flush', 'flush', 'flush', 'flush', 'mount'),
        keeps: fc.oneof(fc.constant([false]), fc.array(fc.boolean(), { minLength: 50 })),
      }),
    ),
    { numRuns: count, seed },
  );

/** A guest that has booted and loaded livefs, and has not yet looked at its disk. Each boot goes on from there. */
class Trial {
  static async prepare(t, script = '') {
    const machine = new Machine(t);
    const disk = new VolatileDisk(t, `${machine.dir}/disk`);
    const options = { access: 'ro', modules: ['xfs', 'btrfs'], disks: [disk.url], memory: 640 };
    disk.load(machine.disk('blank', 'true'));
    const guest = await machine.boot(options);
    t.comment(await guest.sh(`mount -t tmpfs tmpfs /tmp; uname -sr\n${script}`));
    guest.start('exec python3 /opt/livefs/test/vm/power-jobs.py');
    const [, jobs] = JSON.parse(await guest.receive());
    const snapshot = await guest.save('booted');
    return Object.assign(new Trial(), {
      t,
      machine,
      disk,
      jobs,
      boot: (from = snapshot) => machine.boot({ ...options, snapshot: from }),
    });
  }

  /** Follows the plans on a new filesystem, up to the first fault. */
  async run(filesystem, plans) {
    const { format, mount } = FILESYSTEMS[filesystem];
    this.disk.load(this.machine.disk(filesystem, ...format));
    this.order = { mount, fresh: true, promised: {}, time: Math.round(Date.now() / 1000), check: [], checked: 0 };
    this.tally = { faults: [], cuts: 0, promises: 0, lostBlocks: 0, recoveries: 0 };
    if (process.env.CHECK === 'host') return this.runFromOneMount(filesystem, plans);
    for (const plan of [...plans, { seed: 0, jobs: [], moment: 'end' }]) {
      await this.live(plan);
      this.t.comment(`${filesystem}, ${plan.moment}: ${plan.jobs.join(' ')} ${JSON.stringify(this.tally)}`);
      if (this.tally.faults.length > 0) break;
    }
    return this.tally;
  }

  /** Quicker: each cut starts from one snapshot of a live mount, and the host mounts what it leaves. */
  async runFromOneMount(filesystem, plans) {
    const { disk, order, tally } = this;
    const guest = await this.boot();
    guest.send(JSON.stringify({ ...order, check: this.jobs, rests: true }));
    const said = this.listener([]);
    for (let line; (line = await guest.receive()) !== '["resting"]';) {
      said.emit(...JSON.parse(line));
      if (tally.faults.length > 0) return guest.cut().then(() => tally);
    }
    const [snapshot, rewind, promised] = [await guest.save('mounted'), disk.mark(), { ...order.promised }];
    let checking;
    for (const [index, plan] of plans.entries()) {
      order.promised = { ...promised };
      await this.live({ ...plan, moment: plan.moment === 'any' ? 'any' : 'flush' }, snapshot);
      await checking;
      if (tally.faults.length > 0) break;
      const image = `${this.machine.dir}/cut-${index % 2}.img`;
      disk.saveAs(image);
      rewind();
      const alone = ['nice', 'unshare', '--mount', '--pid', '--fork', '--mount-proc', 'python3', JOBS_PY, image];
      const all = JSON.stringify({ ...order, check: this.jobs, checked: 0 });
      checking = run([...alone, all], { timeout: 300_000 }).then(({ stdout, stderr }) => {
        if (stderr || !stdout.includes('["checked"]')) said.emit('fault', `no check: ${stderr}`);
        for (const line of stdout.match(/^\["(fault|recovered).*/gm) ?? []) said.emit(...JSON.parse(line));
        this.t.comment(`${filesystem}, ${plan.jobs.join(' ')} ${JSON.stringify(tally)}`);
      });
    }
    await checking;
    return tally;
  }

  listener(jobs) {
    const { order, tally } = this;
    return new EventEmitter()
      .on('checked', () => Object.assign(order, { fresh: false, check: jobs, checked: order.time }))
      .on('promise', (key, value) => {
        order.promised[key] = Math.max(order.promised[key] ?? 0, value);
        tally.promises++;
      })
      .on('recovered', () => tally.recoveries++)
      .on('fault', (text) => tally.faults.push(`after cut ${tally.cuts}: ${text}`));
  }

  /** Resolves when the power is to go. */
  async until(said, { steps, ms, moment }) {
    const early = moment === 'mount' && !this.order.fresh;
    await once(said, early ? 'mounting' : 'checked');
    if (moment === 'end') return;
    const worked = new Promise((resolve) => said.on('stepped', () => --steps === 0 && resolve()));
    if (!early) await Promise.race([worked, sleep(WORK_MS)]);
    await sleep(ms);
    if (moment !== 'any') await Promise.race([this.disk.stopAtFlush(), sleep(WORK_MS)]);
  }

  /** From one boot to its cut. */
  async live(plan, snapshot) {
    const [{ disk, order, tally }, { seed, jobs, moment, keeps = [] }] = [this, plan];
    const [guest, said] = [await this.boot(snapshot), this.listener(jobs)];
    let isCut = false;
    void Promise.race([this.until(said, plan), once(said, 'fault').then(() => sleep(WORK_MS))]).then(() => {
      isCut = true;
      const lost = disk.cut((_, index) => keeps[index % keeps.length]);
      if (moment !== 'end') Object.assign(tally, { cuts: tally.cuts + 1, lostBlocks: tally.lostBlocks + lost });
      return guest.cut();
    });

    order.time += 600;
    // What has not changed since it was last checked is left for the end.
    order.check = moment === 'end' ? this.jobs : [...new Set([...order.check, ...jobs])];
    guest.send(JSON.stringify({ ...order, seed, jobs }));
    for (let line; (line = await guest.receive()) !== undefined;) {
      // The cut can come in the middle of a line.
      if (/^\[.*\]$/.test(line)) said.emit(...JSON.parse(line));
      else if (!isCut) said.emit('fault', line);
    }
    await guest.ended;
    if (!isCut) throw new Error(`the guest ended by itself: ${guest.console.slice(-2000)}`);
  }
}

t.setTimeout(0);
t.test(`${CUTS} power cuts`, async (t) => {
  const trial = await Trial.prepare(t);
  const jobs = process.env.JOBS?.split(' ') ?? trial.jobs;
  for (const [index, filesystem] of Object.keys(FILESYSTEMS).entries()) {
    if (process.env.ON && process.env.ON !== filesystem) continue;
    const { faults, ...tally } = await trial.run(filesystem, plans(Math.ceil(CUTS / 3), jobs, SEED * 3 + index));
    t.same(faults, [], `${filesystem}: ${JSON.stringify(tally)}`);
    t.ok(tally.promises > 0 && tally.lostBlocks > 0, 'promises were made, and the disk lost writes');
  }
});

for (const [name, [code, job, fault]] of Object.entries(SYNCS))
  t.test(`the check fails without the sync of ${name}`, async (t) => {
    const trial = await Trial.prepare(
      t,
      `cp -a /opt/livefs/dist /tmp; mount --bind /tmp/dist /opt/livefs/dist
      sed -Ei 's/${code}/undefined/' $(grep -El '${code}' /tmp/dist/bundle/*)`,
    );
    const { faults } = await trial.run('xfs', plans(30, [job], SEED));
    t.match(faults.join('\n'), fault, faults[0]);
  });

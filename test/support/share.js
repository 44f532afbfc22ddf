import fs from 'node:fs';
import path from 'node:path';
import { LIVEFS, mounted, mountsUnder } from './mount.js';
import { eventually, run, start } from './run.js';

/** A bindfs at `point` that stands for a network share. Its files lie in `$FAR`. */
export class Share {
  /** With `closes`, it is a livefs instead: like sshfs, that is asked about every close. */
  constructor(w, point, closes = false) {
    this.point = point;
    this.closes = closes;
    this.far = w.env.FAR = path.join(w.dir, 'far');
    for (const folder of [this.far, point]) fs.mkdirSync(folder, { recursive: true });
  }

  async mount() {
    this.job = start(
      this.closes ? [...LIVEFS, 'mount', this.point, '--source', this.far] : ['bindfs', '-f', this.far, this.point],
      { timeout: 1_500_000 },
    );
    await eventually(() => mountsUnder(this.point).length > 0, 'bindfs to mount');
  }

  async freeze() {
    this.job.kill('SIGSTOP');
    await eventually(() => fs.readFileSync(`/proc/${this.job.pid}/stat`, 'utf8').includes(') T '), 'bindfs to stop');
  }

  thaw() {
    this.job.kill('SIGCONT');
  }

  async drop() {
    await this.job.kill();
    await run(['umount', '-l', '-c', this.point]);
  }

  get(name) {
    return fs.readFileSync(path.join(this.far, name), 'utf8');
  }
}

/** A mount whose source has a share at `place`, or is one if that is empty. */
export async function withShare(t, place, { args = [], files = {}, closes, ...options } = {}) {
  let share;
  const w = await mounted(t, {
    ...options,
    args: ['--metrics', '127.0.0.1:0', ...args],
    async before(w) {
      share = new Share(w, path.join(w.src, place), closes);
      for (const [name, content] of Object.entries(files)) fs.writeFileSync(path.join(share.far, name), content);
      await share.mount();
      await options.before?.(w);
    },
  });
  // Nothing that waits for a frozen share could be ended.
  const begin = w.start;
  w.start = (...given) => {
    const job = begin(...given);
    const end = job.kill;
    job.kill = (signal) => (signal || share.thaw(), end(signal));
    return job;
  };
  w.beforeRemoval.unshift(() => share.thaw());
  w.beforeRemoval.push(() => share.drop());
  w.health = async () => (await fetch(new URL('/healthz', w.url), { signal: AbortSignal.timeout(10_000) })).status;
  return { w, share };
}

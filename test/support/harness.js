// The features over a plain folder, called through Node and Handle as a driver would. No mount, and so no root.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import path from 'node:path';
import { mock } from 'node:test';
import { pino } from 'pino';
import { ALL_CAPABILITIES } from '../../dist/drivers/capabilities.js';
import { OwnMetrics } from '../../dist/metrics/own.js';
import { mergeOptions, parseOptions } from '../../dist/server/options.js';
import { SourceTree } from '../../dist/server/source-tree.js';
import { MemoryFolder } from '../../dist/stats/folder.js';
import { linuxDisk } from '../../dist/sys/linux/disk.js';
import { Activity } from '../../dist/vfs/activity.js';
import { callerFor } from '../../dist/vfs/callers.js';

const { O_RDONLY, O_WRONLY, O_CREAT, O_TRUNC, O_APPEND } = fs.constants;
export const FLAGS = { r: O_RDONLY, w: O_WRONLY | O_CREAT | O_TRUNC, a: O_WRONLY | O_CREAT | O_APPEND };
export const MODE = { mode: 0o777, umask: 0o022 };

export const callerOf = (pid) => callerFor({ uid: process.getuid(), gid: process.getgid(), pid });

export function scratchFolder(t) {
  const folder = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'livefs-quick-')));
  t.teardown(() => fs.rmSync(folder, { recursive: true }));
  return folder;
}

/** Stops time for the rest of a test. It moves only by the function that this gives. */
export function stopClock(t) {
  const [began, offset] = [Date.now(), performance.now()];
  mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date'], now: began });
  mock.method(performance, 'now', () => Date.now() - began + offset);
  syncBuiltinESMExports();
  t.teardown(() => (mock.reset(), mock.timers.reset(), syncBuiltinESMExports()));
  return (ms) => {
    // A timer that is set by another starts from the end of the step.
    for (let left = ms; left > 0; left -= 50) mock.timers.tick(Math.min(left, 50));
  };
}

export class Harness {
  constructor(source, options = {}, driver = { disk: linuxDisk, capabilities: new Set(ALL_CAPABILITIES) }) {
    const settings = mergeOptions(parseOptions(options, { folder: source }), { source, mountpoint: source });
    const notifier = { attrChanged() {}, nameChanged() {}, contentChanged() {} };
    const monitor = { metrics: new OwnMetrics(), report() {} };
    this.activity = new Activity(pino({ level: 'error' }));
    this.tree = new SourceTree(
      source,
      { settings, driver, activity: this.activity, notifier },
      new MemoryFolder(),
      monitor,
    );
    this.files = this.tree.policies.files;
  }

  /** Gives undefined where there is no such path. */
  async find(file, caller) {
    let node = this.tree.root;
    for (const name of file.split('/').filter((each) => each !== '.'))
      node = (await node?.lookup?.(name, caller))?.node;
    return node;
  }

  /** The folder's node, and the last name. */
  async place(file, caller) {
    return [await this.find(path.dirname(file), caller), path.basename(file)];
  }

  async open(file, flags, caller, isNew = false) {
    const [[folder, name], node] = [await this.place(file, caller), await this.find(file, caller)];
    return node && !isNew ? node.open(flags, caller) : folder.create(name, flags, MODE, caller);
  }

  async close(handle, caller) {
    await handle.flush?.(caller, 1n);
    handle.release();
    await this.settled();
  }

  /** Waits for the commits that closes have set off. */
  async settled() {
    for (let file; (file = [...this.files.all].find(({ busy }) => busy));) await file.settled();
  }

  async read(file, caller) {
    const handle = await this.open(file, FLAGS.r, caller);
    const text = (await handle.read(1 << 20, 0, { caller, flags: FLAGS.r, paging: false })).toString();
    await this.close(handle, caller);
    return text;
  }

  async write(file, text, mode, caller) {
    const handle = await this.open(file, FLAGS[mode], caller);
    await handle.write(Buffer.from(text), 0, { caller, flags: FLAGS[mode], paging: false });
    await this.close(handle, caller);
  }
}

// One server's life, as a thread: it takes over from the last, plays steps, and stops dead at a chosen phase of a change.
// Threads share their descriptors, as a keeper's servers do, and the checkpoint is in memory that the test holds.
import fs from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { checkpoint } from '../../dist/vfs/checkpoint.js';
import { Revival } from '../../dist/vfs/revival.js';
import { callerOf, FLAGS, Harness, MODE } from './harness.js';

const { source, options, stream, steps, crashes, earlier, memory } = workerData;
// A thread cannot set it, and the test has.
process.umask = () => MODE.umask;
const harness = new Harness(source, options);

/** What a driver keeps: the step and the call in it that are under way, what was noted on that, and the open file. */
const driver = { step: 0, call: 0, noted: undefined, handle: undefined, isNew: false };
driver.toRecord = () => ['driver', driver.step, driver.call, driver.noted, driver.handle, driver.isNew];
const note = (fields) => (Object.assign(driver, fields), checkpoint.keep(driver));

function reach(phase, change) {
  if (crashes[driver.step] !== phase || change.kind === 'open' || change.kind === 'close') return;
  parentPort.postMessage({ crashed: driver.step, phase, kind: change.kind });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
}

/** Writes down all that a copy of the tree needs. Only where the change says that bytes are new are they read. */
function record(change) {
  const { kind, inode, link, from, to, what, set, splice } = change;
  const pathOf = ({ parent, name }) => `${parent.path()}/${name}`;
  const file = inode?.path();
  const content = splice || kind === 'close' ? fs.readFileSync(`${source}/${file}`, 'latin1') : undefined;
  const bytes = splice ? content.slice(splice.start, splice.start + splice.length) : content;
  const made = what && { type: what.type, target: what.target ?? what.existing?.path() };
  const names = [link, from, to].filter(Boolean).map(pathOf);
  fs.appendFileSync(stream, `${JSON.stringify({ kind, file, names, made, mode: set?.attr.mode, splice, bytes })}\n`);
}

const { changes } = harness.files;
const around = (phase) => (change, next) => (reach(phase, change), next());
changes.policies.unshift({ check: (change) => reach('check', change), tell: (change) => reach('acted', change) });
changes.add({
  takeTurns: around('turns'),
  amend: around('amend'),
  preserve(change, next) {
    reach('preserve', change);
    // The next commit is that of its intent, if it has one.
    checkpoint.commit = () => (delete checkpoint.commit, checkpoint.commit(), reach('intent', change));
    return next();
  },
  tell: (change) => (delete checkpoint.commit, record(change), reach('told', change)),
});

const writing = (file, mode, text) => [
  async (caller) => note({ isNew: !(await harness.find(file, caller)) }),
  async (caller) => note({ handle: await harness.open(file, FLAGS[mode], caller, driver.isNew) }),
  (caller) => driver.handle.write(Buffer.from(text), 0, { caller, flags: FLAGS[mode], paging: false }),
  (caller) => driver.handle.flush(caller, 1n),
  // A release has no answer, and does not come again.
  () => {
    const { handle } = driver;
    note({ handle: undefined, call: driver.call + 1 });
    handle?.release();
    checkpoint.commit();
  },
];
const inFolder = (file, call) => [async (caller) => call(...(await harness.place(file, caller)), caller)];
const onNode = (file, attr) => [async (caller) => (await harness.find(file, caller)).setattr(attr, caller)];

const CALLS = {
  write: (file, text) => writing(file, 'w', text),
  append: (file, text) => writing(file, 'a', text),
  edit: (file, text) => writing(`${file}@line/1`, 'w', text),
  truncate: (file, size) => onNode(file, { size }),
  chmod: (file, mode) => onNode(file, { mode }),
  mkdir: (file) => inFolder(file, (folder, name, caller) => folder.mkdir(name, MODE, caller)),
  symlink: (file, target) => inFolder(file, (folder, name, caller) => folder.symlink(name, target, caller)),
  unlink: (file) => inFolder(file, (folder, name, caller) => folder.unlink(name, caller)),
  rmdir: (file) => inFolder(file, (folder, name, caller) => folder.rmdir(name, caller)),
  link: (file, to) =>
    inFolder(to, async (folder, name, caller) => folder.link(name, await harness.find(file, caller), caller)),
  rename: (file, to) =>
    inFolder(file, async (folder, name, caller) => {
      if (await harness.find(file, caller)) await folder.rename(name, ...(await harness.place(to, caller)), 0, caller);
    }),
};

const region = (regions, offset) => Buffer.from(regions[offset === 0 ? 0 : offset < 2 ** 29 ? 1 : 2]);
const fault = (error) => parentPort.postMessage({ error: error.stack });
let revival;
checkpoint.enabled = true;
if (earlier) {
  const same = { get: (fd) => fd };
  revival = new Revival((offset, length) => region(earlier, offset).subarray(0, length), same, fault);
  revival.define('driver', ([, step, call, noted, handle, isNew]) => note({ step, call, noted, handle, isNew }));
  harness.tree.revive(revival);
  revival.reviveAll();
}
note({});
checkpoint.open({ map: (offset) => region(memory, offset), free() {} }, fault);
await harness.tree.recover();
await revival?.recoverAll();
revival?.resumeAll();

for (let replayed = revival !== undefined; driver.step < steps.length; note({ step: driver.step + 1, call: 0 })) {
  const [operation, ...args] = steps[driver.step];
  const calls = CALLS[operation](...args);
  for (let call; (call = driver.call) < calls.length; replayed = false) {
    checkpoint.commit();
    const caller = { ...callerOf(process.pid), replayed, noted: driver.noted, note: (noted) => note({ noted }) };
    await calls[call](caller);
    note({ call: call + 1, noted: undefined });
  }
  checkpoint.commit();
  await harness.settled();
}
await harness.tree.finish();
parentPort.postMessage({ refusals: harness.activity.refusals });

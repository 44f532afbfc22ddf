// Loaded into a server, this makes one answer from a source's thread come late, as when a freeze begins at that call.
// A look at the name late-N picks the Nth call from then on, and the file $DIR/late is made when its turn has come.
const fs = require('node:fs');
const threads = require('node:worker_threads');

/** A little longer than the server waits before it sets work aside. */
const LATE_MS = 50;
const { postMessage } = threads.MessagePort.prototype;
const { receiveMessageOnPort } = threads;
const { wait } = Atomics;
let [left, lateUntil] = [0, 0];
const isLate = () => performance.now() < lateUntil;

if (threads.isMainThread) {
  threads.MessagePort.prototype.postMessage = function (job, ...rest) {
    const picked = /^late-(\d+)$/.exec(job?.args?.find((arg) => String(arg).startsWith('late-')));
    if (picked) left = Number(picked[1]);
    else if (job?.name !== 'close' && --left === 0) {
      fs.writeFileSync(`${process.env.DIR}/late`, '');
      lateUntil = performance.now() + LATE_MS;
    }
    return postMessage.call(this, job, ...rest);
  };
  threads.receiveMessageOnPort = (port) => (isLate() ? undefined : receiveMessageOnPort(port));
  // Nothing wakes the server when an answer that has already come is no longer held back.
  Atomics.wait = (array, at, value, ms) => wait(array, at, value, Math.min(ms, 1));
  require('node:module').syncBuiltinESMExports();
}

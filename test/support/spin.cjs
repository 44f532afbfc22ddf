// Preloaded into a server: a write of one of these words keeps its thread from everything else.
const fs = require('node:fs');

const spin = (ms) => {
  for (const end = performance.now() + ms; performance.now() < end;);
};
const WORDS = {
  'spin now\n': () => spin(Infinity),
  'spin later\n': () => setTimeout(spin, 200, Infinity),
  // As on a machine where it gets little of a processor.
  'be slow\n': () => (spin(1000), Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 12_000)),
};

const { writeSync } = fs;
fs.writeSync = (fd, data, ...rest) => {
  if (data.length < 20 && Object.hasOwn(WORDS, data)) WORDS[data]();
  return writeSync(fd, data, ...rest);
};

// While this file is there, every server spins as soon as it serves.
const { send } = process;
if (send)
  process.send = (message, ...rest) => {
    if (message.type === 'pong' && fs.existsSync(`${process.env.DIR}/spin`)) spin(Infinity);
    return send.call(process, message, ...rest);
  };

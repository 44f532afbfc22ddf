// Setting up livefs and its peers side by side, and comparing them in turn.
import fs from 'node:fs';
import os from 'node:os';
import { fileURLToPath } from 'node:url';
import { serve, workspace } from '../test/support/mount.js';
import { output } from '../test/support/run.js';

const ROUNDS = Number(process.env.ROUNDS ?? 5);
export const LONG = { timeout: 3_600_000 };
export const here = (name) => fileURLToPath(new URL(name, import.meta.url));

const teardowns = [];
export const newWorkspace = () => workspace({ teardown: (step) => teardowns.push(step) });

let cleaning = Promise.resolve();

/** A second call waits for the first, whose steps make the work that is under way fail. */
function cleanUp() {
  return (cleaning = cleaning.then(async () => {
    while (teardowns.length > 0) await teardowns.pop()();
  }));
}

/** Runs the groups that the command line names, or all, and prints their rows as one table. */
export async function runGroups(groups) {
  const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(groups);
  const unknown = names.find((name) => !Object.hasOwn(groups, name));
  if (unknown) throw new Error(`there is no group ${unknown}, only ${Object.keys(groups).join(', ')}`);
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanUp().then(() => process.exit(1)));
  const [kernel, cpus] = [os.release().split('-')[0], os.cpus()];
  console.log(`Linux ${kernel}, ${cpus.length} cores of ${cpus[0].model}, Node ${process.versions.node}\n`);
  row('Work', 'livefs', 'Peer', 'Ratio', 'Target', '');
  row(...Array(6).fill('---'));
  try {
    for (const name of names) await groups[name]();
  } finally {
    await cleanUp();
  }
}

/** A further livefs mount, over `source` if one is given. `entry` is the command of another build. */
export async function livefs(source, { entry, ...options } = {}) {
  const w = Object.assign(newWorkspace(), { entry });
  if (source) w.src = w.env.SRC = source;
  return serve(w, options);
}

/** Starts a peer's server on a new mountpoint, and waits until `ready` is there. */
export async function peer(w, name, argv, ready = '') {
  const folder = `${w.dir}/${name}`;
  fs.mkdirSync(folder);
  w.start([...argv, folder], { ...LONG, cwd: '/' });
  await w.sh(`until mountpoint -q ${folder} && [ -e ${folder}/${ready} ]; do sleep 0.05; done`, { timeout: 10_000 });
  return folder;
}

const doWork = async (...args) => JSON.parse(await output(['/usr/bin/python3', here('work.py'), ...args], LONG));
export const work = (...args) => Object.assign(() => doWork(...args), { args });
const takesTurns = ({ args }) => ['cat', 'write', 'rewrite'].includes(args?.[0]);

async function oneRound(contenders) {
  if (contenders.every(takesTurns)) return doWork('in_turns', JSON.stringify(contenders.map(({ args }) => args)));
  const times = [];
  for (const contender of contenders) times.push(await contender());
  return times;
}

/** A contender for each of several mountpoints, under the same names. */
export const onEach = (tops, contender) =>
  Object.fromEntries(Object.entries(tops).map(([name, top]) => [name, contender(top)]));

const sorted = (values) => values.toSorted((a, b) => a - b);
const median = (values) => sorted(values)[values.length >> 1];
/** Where `medians` keeps each contender's rounds. */
const EACH_ROUND = Symbol('rounds');

/**
 * Runs the contenders in turn, after one round of warming up, and gives each one's median. Every other
 * round is run backwards, so that a drift in the machine's speed favours nobody.
 */
export async function medians(contenders, rounds = Object.values(contenders).every(takesTurns) ? 15 : ROUNDS) {
  const results = Object.keys(contenders).map((name) => [name, []]);
  for (let round = 0; round <= rounds; round++) {
    const order = round % 2 ? results.toReversed() : results;
    const times = await oneRound(order.map(([name]) => contenders[name]));
    order.forEach(([, values], at) => values.push(times[at]));
  }
  const counted = results.map(([name, values]) => [name, values.slice(1)]);
  return { ...Object.fromEntries(counted.map(([name, values]) => [name, median(values)])), [EACH_ROUND]: counted };
}

/** The ratio in each round, lowest first. A contender is known by its median, so that it may have been renamed. */
function ratiosOf(times, name, peerName) {
  const [own, peers] = [name, peerName].map(
    (each) => times[EACH_ROUND].find(([, values]) => median(values) === times[each])[1],
  );
  return sorted(own.map((value, round) => value / peers[round]));
}

const figure = (value) => String(Number(value.toPrecision(3)));
export const time = (seconds) =>
  seconds < 1e-3 ? `${figure(seconds * 1e6)} µs` : seconds < 1 ? `${figure(seconds * 1e3)} ms` : `${figure(seconds)} s`;
export const megabytes = (bytes) => `${Math.round(bytes / 1e6)} MB`;
export const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

/**
 * A ratio is livefs's time over the peer's in the same round, so lower is better. The median and the range are shown.
 * A plain folder's time stands beside the peer's.
 */
export function against(what, times, peerName, target) {
  const ratios = ratiosOf(times, 'livefs', peerName);
  const [ratio, low, high] = [median(ratios), ratios[0], ratios.at(-1)];
  const short = (value) => String(Number(value.toPrecision(2)));
  row(
    what,
    time(times.livefs),
    [...new Set([peerName, 'plain'])]
      .flatMap((name) => (name in times ? `${name} ${time(times[name])}` : []))
      .join('; '),
    `${figure(ratio)} (${short(low)}–${short(high)})`,
    target === undefined ? '' : `≤ ${figure(target)}`,
    target === undefined ? '' : ratio <= target ? 'met' : '**missed**',
  );
}

export function under(what, value, limit, show = time) {
  row(what, show(value), '', '', `≤ ${show(limit)}`, value <= limit ? 'met' : '**missed**');
}

// Random work on two mounts alike, of which one is restarted again and again. No result may tell which.
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import t from 'tap';
import { mounted } from '../support/mount.js';
import { kept } from '../support/restart.js';
import { output } from '../support/run.js';

const SEED = Number(process.env.SEED ?? 1);
const [LISTS, STEPS, RESTARTS] = [56, 80, 16];
const LOCKSTEP = fileURLToPath(new URL('../support/lockstep.py', import.meta.url));
t.setTimeout(2_700_000);

const among = (...values) => fc.constantFrom(...values);
const step = (operation, ...args) => fc.tuple(fc.nat(1), fc.constant(operation), ...args);
const often = (weight, arbitrary) => ({ weight, arbitrary });
const slot = fc.nat(1);
const text = fc.tuple(fc.nat(999), among('\n', '\n', '')).map((parts) => parts.join(''));
const [READ, APPEND, REWRITE] = ['RDONLY', 'WRONLY CREAT APPEND', 'WRONLY CREAT TRUNC'];
const lockType = among('read', 'write', 'unlock');

const using = (name, flags = among(READ, APPEND, REWRITE)) => [
  often(4, step('open', slot, name, flags)),
  often(6, step('put', slot, text)),
  often(4, step('get', slot, among(2, 999, 999))),
  often(2, step('echo', name, among(APPEND, APPEND, REWRITE), text)),
  often(3, step('cat', name)),
  often(2, step('close', slot)),
  step('fsync', slot),
  step('unlink', name),
  step('kill'),
];
const file = among('a', 'a', 'a', 'b.log', 'b.log', 'a~');
const view = among(
  'a@line/2',
  'a@line/-1',
  'a@line/1..2',
  'a@row/2',
  'a@part/1of2',
  'a@drain',
  'b.log@line/1',
  'b.log@drain',
);
const onFiles = [
  ...using(file, among(READ, APPEND, REWRITE, 'RDWR', 'RDWR CREAT TRUNC')),
  step('rename', file, file),
  step('truncate', file, among(0, 0, 3)),
];
const PUBLISHED = ['$values/#', '$counters/#_total', '$streams/#'].map((name) => [name, `${name}.tmp`]);

const nested = among('a', 'd/a', 'd/a', 'e/a', 'd/a@line/1', 'd/a@follow');
const folder = among('d', 'e', 'd/e');

const THEMES = [
  [
    ...using(nested, among(READ, APPEND, REWRITE, 'RDWR')),
    often(2, step('mkdir', folder)),
    often(2, step('rename', folder, folder)),
    step('rmdir', folder),
    step('rename', among('a', 'd/a'), among('d/a', 'e/a')),
    step('versions', among('d/a', 'e/a')),
    step('chmod', among('a', 'd/a'), among(0o600, 0o755)),
    step('stat', among('a', 'd/a')),
    step('map', slot, fc.nat(9), among(65, 66)),
  ],
  [
    ...onFiles,
    step('link', among('a'), among('a~')),
    step('rewind', slot),
    step('ftruncate', slot, among(0, 3)),
    step('fstat', slot),
  ],
  [...onFiles, ...using(view)],
  [...onFiles, often(4, step('open', slot, among('a@follow', 'b.log@follow'), among(READ)))],
  [
    ...onFiles,
    often(3, step('open', slot, among('a@share/r', 'a@share/rw', 'a@share/wd'), among(READ, APPEND, 'RDWR'))),
    often(3, step('lock', slot, lockType, fc.nat(4), fc.nat(3))),
    often(3, step('flock', slot, lockType)),
  ],
  ...PUBLISHED.map((names) => [...using(among(...names)), step('rename', among(...names), among(...names))]),
];
const OPENING = ['a', 'b.log'].map((name) => [0, 'echo', name, REWRITE, '1\n2\n3\n']);
const CLOSING = [
  ...[0, 1].flatMap((who) =>
    [0, 1].flatMap((index) => [
      [who, 'get', index, 999],
      [who, 'close', index],
    ]),
  ),
  ...['a', 'b.log', 'a~'].flatMap((name) => [
    [0, 'cat', name],
    [0, 'versions', name],
  ]),
  ...PUBLISHED.flat().map((name) => [0, 'cat', name]),
];

/**
 * A restart makes a version of the copy that was taken for a writer in place, needed or not. That one, or the one before it
 * with the same content, is left out of `restarted` where `steady` lacks it.
 */
function withoutSpareCopies(restarted, steady) {
  if (!Array.isArray(restarted) || !Array.isArray(steady)) return restarted;
  const left = [];
  for (const [at, [event, content]] of restarted.entries()) {
    const isSpare = event === 'write' || isDeepStrictEqual(restarted[at - 1], ['write', content]);
    if (!isSpare || isDeepStrictEqual([event, content], steady[left.length])) left.push([event, content]);
  }
  return left;
}

for (const [name, options] of Object.entries({
  protect: { protect: true, args: ['--atomic', 'a*'] },
  mount: { args: ['--history', '100M'] },
  'mount without passthrough': { driver: 'kernel without passthrough', args: ['--history', '100M'] },
})) {
  t.test(`restarts change no result of random work, under ${name}`, async (t) => {
    const [w, twin] = await Promise.all([kept(t, options), mounted(t, options)]);
    const lists = Array.from({ length: LISTS }, (_, index) => [
      ...OPENING,
      ...fc.sample(fc.oneof(...THEMES[index % THEMES.length]), {
        seed: SEED * 1000 + index,
        numRuns: STEPS,
        unbiased: true,
      }),
      ...CLOSING,
    ]);
    const input = JSON.stringify([lists, RESTARTS]);
    const argv = ['/usr/bin/python3', '-B', LOCKSTEP, w.mnt, twin.mnt];
    const results = JSON.parse(await output(argv, w.options({ input, timeout: 900_000 })));
    results.forEach(([all, steady], index) => {
      const restarted = all.map((result, at) =>
        lists[index][at][1] === 'versions' ? withoutSpareCopies(result, steady[at]) : result,
      );
      const at = steady.findIndex((result, at) => JSON.stringify(result) !== JSON.stringify(restarted[at]));
      const story = lists[index]
        .slice(0, at + 1)
        .map((step, at) => JSON.stringify([step, steady[at]]))
        .filter((line) => !line.includes('EBADF'));
      t.same(restarted[at], steady[at], `list ${index}`, { story: story.join('\n') });
    });
    t.ok(results.some(([, steady]) => steady.includes('EBUSY')) && w.log().includes('restarted'));
    t.notMatch(w.server.stderr, 'not carried over');
  });
}

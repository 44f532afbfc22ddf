// The format in which one server leaves its state to the next.
import fs from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import t from 'tap';
import { SharedMemory } from '../../dist/sys/linux/shared-memory.js';
import { checkpoint } from '../../dist/vfs/checkpoint.js';
import { RECORDS } from '../../dist/vfs/records.js';
import { Revival } from '../../dist/vfs/revival.js';

/** The fields of every record that is brought back, by kind. */
function revive(read, kinds) {
  const found = Object.fromEntries(kinds.map((kind) => [kind, []]));
  const revival = new Revival(read, new Map(), (error) => t.fail(error.message));
  for (const kind of kinds) revival.define(kind, ([, ...fields]) => (found[kind].push(fields), fields));
  revival.reviveAll();
  return found;
}

t.test('the next server finds what was committed, and nothing else', async (t) => {
  const memory = SharedMemory.create('test');
  checkpoint.enabled = true;
  checkpoint.open(memory, (error) => t.fail(error.message));
  const committed = () => revive((offset, length) => memory.read(offset, length), ['note']).note.flat();
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(fc.constant(undefined), fc.boolean(), fc.nat(), fc.double({ min: 0.5, noNaN: true }), fc.integer()),
      fc.oneof(fc.bigInt(-(2n ** 63n), 2n ** 64n - 1n), fc.string({ unit: 'binary' }), fc.string()),
      fc.array(tie('value')),
      fc.record({ a: tie('value'), b: tie('value') }, { noNullPrototype: true }),
    ),
  }));
  const note = { toRecord: () => ['note', note.value] };
  const property = fc.asyncProperty(value, fc.nat(40_000), async (next, padding) => {
    const before = committed();
    note.value = [next, Buffer.alloc(padding, padding)];
    checkpoint.keep(note);
    const unseen = committed();
    checkpoint.commit();
    // The log is written afresh several times in all.
    await setImmediate();
    return isDeepStrictEqual([unseen, committed()], [before, [note.value]]);
  });
  await t.resolves(fc.assert(property, { seed: 1, numRuns: 300 }));
  checkpoint.drop(note);
  checkpoint.commit();
  t.same(committed(), []);
});

t.test('a checkpoint of format 1 can be read, and one of a later format is refused', async (t) => {
  // The start of its header, and its log: `d/f` is open for append with a flock, and `g` is being rewritten.
  const sample = fs.readFileSync(new URL('../fixtures/checkpoint-1', import.meta.url));
  const read = (offset) => (offset === 0 ? sample.subarray(0, 20) : sample.subarray(20));
  const kinds = `connection answer devices inode request claim locks bookmark stage process reads read addition`
    .split(' ')
    .concat('source node', 'source inode', 'open file', 'stage handle', 'tracked writer', 'append log');
  const found = revive(read, kinds);
  t.same(found['source inode'].map((fields) => fields[7]).sort(), ['d', 'f', 'g', undefined]);
  t.match(found.locks, [{ 1: 'flock', 2: [{ 1: [{ type: 'write' }] }] }]);
  t.match(found.stage, [{ 1: { byName: true, state: { kind: 'staged' } } }]);
  t.equal(found['open file'].length, 2);
  sample.writeUInt32LE(2, 8);
  t.throws(() => revive(read, kinds), /format 2, and needs a later livefs/);
});

/** The records of a sample by kind, with each field under the name that its place has today. */
function recordsIn(name) {
  const sample = fs.readFileSync(new URL(`../fixtures/${name}`, import.meta.url));
  const read = (offset) => (offset === 0 ? sample.subarray(0, 20) : sample.subarray(20));
  const [revival, found] = [new Revival(read, new Map(), (error) => t.fail(error.message)), {}];
  for (const [kind, names] of Object.entries(RECORDS))
    revival.define(kind, ([, ...fields]) => {
      const record = Object.fromEntries(names.split(' ').map((field, at) => [field, fields[at]]));
      return ((found[kind] ??= []).push(record), record);
    });
  revival.reviveAll();
  return found;
}

t.test('the later kinds and fields of format 1 keep their places', async (t) => {
  // `db` has two ranges locked, `log` was replaced under an appender, `notes` has two views open, and `missing` is not there.
  const found = recordsIn('checkpoint-kinds-1');
  const holding = { table: { file: { name: 'db' }, kind: 'fcntl' }, uid: 0, handle: { target: { flags: Number } } };
  t.match(found['locked range'], [
    { holding, type: 'write', start: 0n, end: 9n },
    { holding, type: 'read', start: 20n, end: 24n },
  ]);
  t.match(found['stranded appends'], [{ fd: 37, from: 4, link: { name: 'log' }, replacer: { command: 'mv' } }]);
  t.same(found['cached name'], [{ folder: 1, name: 'missing' }]);
  t.match(found.read[1], { lastPid: 17471, extent: [4, 1] });
  t.match(found['append log'][0], { inode: { name: 'log' }, edits: 1 });
  t.match(found.follower, [{ given: 0, followed: /\/notes$/ }]);
  t.match(found['reading view'], [{ suffix: '@line/2', openedAt: 1798190513600 }]);
});

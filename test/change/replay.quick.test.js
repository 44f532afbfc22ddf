// The policies hear of every change: playing what they are told gives the same tree, also across a crash at each phase.
import assert from 'node:assert';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import t from 'tap';
import { MODE, scratchFolder } from '../support/harness.js';
import { sized } from '../support/size.js';

const SERVER = new URL('../support/crashing-server.js', import.meta.url);
const PHASES = ['check', 'turns', 'amend', 'preserve', 'intent', 'acted', 'told'];
process.umask(MODE.umask);

// Those that end in .log are rewritten in place, and the others are staged.
const name = fc.constantFrom('a', 'a', 'b.log', 'b.log', 'd', 'd/a', 'e');
const text = fc.stringMatching(/^[a-z]{1,6}$/).map((word) => `${word}\n${word.length}\n`);
const step = (operation, ...args) => fc.tuple(fc.constant(operation), ...args);
const wishes = fc.array(
  fc.oneof(
    { weight: 3, arbitrary: step('write', name, text) },
    { weight: 2, arbitrary: step('rename', name, name) },
    ...['append', 'edit'].map((operation) => step(operation, name, text)),
    ...['link', 'symlink'].map((operation) => step(operation, name, name)),
    ...['mkdir', 'unlink', 'rmdir'].map((operation) => step(operation, name)),
    step('truncate', name, fc.nat(9)),
    step('chmod', name, fc.constantFrom(0o700, 0o750)),
  ),
  { minLength: 40, maxLength: 60 },
);

/** Does a step with Node's own calls. Gives false for one that fails, or that the kernel would not pass on as it is. */
function playPlainly(top, [operation, file, arg]) {
  const at = (each) => path.join(top, each);
  const look = (each) => fs.lstatSync(at(each), { throwIfNoEntry: false });
  const follows = !['unlink', 'rename'].includes(operation);
  try {
    if (follows && look(file)?.isSymbolicLink()) return false;
    if ([file, arg].includes('d/a') && look('d')?.isSymbolicLink()) return false;
    if (operation === 'rename' && look(file)?.ino === look(arg)?.ino) return false;
    if (operation === 'edit') {
      const old = fs.readFileSync(at(file), 'latin1');
      if (!old.includes('\n') || old.includes('\0')) return false;
      fs.writeFileSync(at(file), arg + old.slice(old.indexOf('\n') + 1));
    } else if (operation === 'write' || operation === 'append') fs[`${operation}FileSync`](at(file), arg, MODE);
    else if (operation === 'symlink') fs.symlinkSync(arg, at(file));
    else fs[`${operation}Sync`](at(file), operation === 'link' || operation === 'rename' ? at(arg) : arg);
    return true;
  } catch (error) {
    if (error.syscall) return false;
    throw error;
  }
}

/** A change that a crash came close behind is told again. */
function replay(top, lines) {
  const at = (each) => path.join(top, each);
  for (const line of lines.filter((each, index) => each !== lines[index - 1])) {
    const { kind, file, names, made, mode, splice, bytes } = JSON.parse(line);
    const [first, second] = names.map(at);
    if (kind === 'close') fs.writeFileSync(at(file), bytes, 'latin1');
    if (kind === 'metadata') fs.chmodSync(at(file), mode);
    if (kind === 'rename') fs.renameSync(first, second);
    if (kind === 'remove') fs.rmSync(first, { recursive: true });
    if (kind === 'create' && !fs.lstatSync(first, { throwIfNoEntry: false })) {
      if (made.type === 'file') fs.writeFileSync(first, '', MODE);
      if (made.type === 'folder') fs.mkdirSync(first);
      if (made.type === 'symlink') fs.symlinkSync(made.target, first);
      if (made.type === 'link') fs.linkSync(at(made.target), first);
    }
    if (!splice) continue;
    const old = fs.readFileSync(at(file), 'latin1');
    const before = old.slice(0, splice.start).padEnd(splice.start, '\0');
    fs.writeFileSync(at(file), before + bytes + old.slice(splice.end), 'latin1');
  }
}

function treeOf(folder) {
  const names = fs.readdirSync(folder).filter((each) => each !== '.livefs');
  return names.sort().map((each) => {
    const file = path.join(folder, each);
    const stat = fs.lstatSync(file);
    if (stat.isDirectory()) return [each, stat.mode, treeOf(file)];
    return [each, stat.mode, stat.nlink, stat.isFile() ? fs.readFileSync(file, 'latin1') : fs.readlinkSync(file)];
  });
}

/** Starts one server after the other, until the steps are done. */
async function serve(given, crashed) {
  for (let earlier, memory; ; earlier = memory) {
    memory = [0, 1, 2].map(() => new SharedArrayBuffer(4 << 20));
    const worker = new Worker(SERVER, { workerData: { ...given, earlier, memory }, trackUnmanagedFds: false });
    const [message] = await once(worker, 'message');
    await worker.terminate();
    if (message.phase === undefined) return assert.deepStrictEqual(message, { refusals: [] });
    delete given.crashes[message.crashed];
    crashed.add(`${message.kind} ${message.phase}`);
  }
}

t.test('the stream of changes gives the same tree', async (t) => {
  const [top, crashed] = [scratchFolder(t), new Set()];
  const property = fc.asyncProperty(wishes, fc.infiniteStream(fc.noBias(fc.nat())), async (list, dice) => {
    const run = fs.mkdtempSync(`${top}/`);
    const [source, plain, copy, stream] = ['source', 'plain', 'copy', 'stream'].map((each) => path.join(run, each));
    for (const folder of [source, plain, copy]) fs.mkdirSync(folder);
    fs.writeFileSync(stream, '');
    const steps = list.filter((each) => playPlainly(plain, each));
    const crashes = steps.map(() => PHASES[dice.next().value % (PHASES.length * 2)]);
    await serve({ source, stream, steps, crashes, options: { history: '1M' } }, crashed);
    replay(copy, fs.readFileSync(stream, 'utf8').split('\n').slice(0, -1));
    assert.deepStrictEqual(treeOf(source), treeOf(plain), 'the source');
    assert.deepStrictEqual(treeOf(copy), treeOf(plain), 'the copy');
  });
  await fc.assert(property, { seed: 24, numRuns: sized(100, 6), endOnFailure: true, includeErrorInReport: true });
  const [kinds, phases] = [0, 1].map((word) => new Set([...crashed].map((each) => each.split(' ')[word])));
  t.same([...phases].sort(), [...PHASES].sort(), 'a crash at each phase');
  t.same([...kinds].sort(), ['create', 'metadata', 'remove', 'rename', 'replace', 'splice'], 'and in each kind');
});

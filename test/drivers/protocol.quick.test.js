// What no kernel here would send: older versions, and malformed requests. A stand-in device carries them.
import fs from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { pino } from 'pino';
import t from 'tap';
import { INIT, OPCODES } from '../../dist/drivers/kernel/protocol.js';
import { Session } from '../../dist/drivers/kernel/session.js';
import { reportFolder } from '../../dist/stats/reports.js';
import { HOST_REPORTS } from '../../dist/stats/host.js';
import { SYSCALLS } from '../../dist/sys/linux/abi.js';
import { parseDarwinMounts } from '../../dist/sys/mounts.js';
import { Activity } from '../../dist/vfs/activity.js';

const words = (...values) => Buffer.from(Uint32Array.from(values).buffer);

function connect() {
  const [requests, replies] = [[], []];
  const device = {
    onReadable: (ready) => (device.ready = ready),
    receive: (into) => requests.shift()?.copy(into) ?? 0,
    send: (message, length) => replies.push(Buffer.from(message.subarray(0, length))),
    openBacking: () => 1,
  };
  const settings = { source: '/source', kernelPassthrough: true, allowOther: false };
  const session = new Session(
    device,
    settings,
    reportFolder('', HOST_REPORTS),
    new Activity(pino({ level: 'silent' })),
  );
  session.started.catch(() => {});
  const ask = async (opcode, body, node = 1) => {
    requests.push(Buffer.concat([words(40 + body.length, opcode, 2, 0, node, 0, 0, 0, 0, 0), body]));
    device.ready();
    await setImmediate();
    return replies
      .splice(0)
      .filter((reply) => reply.readUInt32LE(8) === 2)
      .map((reply) => ({ errno: -reply.readInt32LE(4) || 0, body: reply.subarray(16) }));
  };
  return { session, ask };
}

t.test('older kernels get their own version, and only what they offer', async (t) => {
  const linux54 = 2 ** 26 - 1;
  const old = connect();
  const [{ body }] = await old.ask(OPCODES.init, words(7, 31, 131_072, linux54));
  t.same(
    [body.length, body.readUInt32LE(4), body.readUInt32LE(12) & ~linux54, body.readUInt32LE(32), body.readUInt32LE(36)],
    [64, 31, 0, 0, 0],
  );
  t.match(old.session.whyNoPassthrough(), /Linux 6.9/);

  const [recent] = await connect().ask(
    OPCODES.init,
    words(7, 45, 131_072, 0x7fffffff, 0xffffffff, ...Array(11).fill(0)),
  );
  t.same([recent.body.readUInt32LE(4), recent.body.readUInt32LE(32), recent.body.readUInt32LE(36)], [40, 0b110000, 1]);
  t.same((await connect().ask(OPCODES.init, words(8, 0, 0, 0)))[0].body, words(7, 40));
  const ancient = connect();
  await ancient.ask(OPCODES.init, words(7, 22, 0, 0));
  await t.rejects(ancient.session.started, /needs Linux 5.4/);
});

t.test('every malformed request gets one answer, and the next is served', async (t) => {
  const { ask } = connect();
  const silent = [OPCODES.forget, OPCODES.batch_forget, OPCODES.interrupt];
  const request = fc.tuple(fc.nat(55), fc.uint8Array({ maxLength: 100, max: 3, size: 'max' }), fc.nat(3));
  const property = fc.asyncProperty(
    request,
    async ([opcode, body, node]) =>
      (await ask(opcode, Buffer.from(body), node)).length === (silent.includes(opcode) ? 0 : 1),
  );
  await t.resolves(fc.assert(property, { seed: 1, numRuns: 3000 }));
  t.match(await ask(OPCODES.lookup, Buffer.from('uptime\0')), [{ errno: 0 }]);
});

t.test("the numbers are those in the kernel's headers", async (t) => {
  const fuse = fs.readFileSync('/usr/include/linux/fuse.h', 'utf8');
  for (const [name, opcode] of Object.entries(OPCODES))
    t.match(fuse, new RegExp(`FUSE_${name.toUpperCase()}\\s+= ${opcode},`));
  for (const [name, bit] of Object.entries(INIT))
    if (bit < 32) t.match(fuse, new RegExp(`FUSE_${name}\\s+\\(1 << ${bit}\\)`));
  // arm64 uses the generic table.
  const generic = fs.readFileSync('/usr/include/asm-generic/unistd.h', 'utf8');
  for (const [name, number] of Object.entries(SYSCALLS.arm64)) t.match(generic, `#define __NR_${name} ${number}\n`);
});

t.test("macOS's mount table is understood", async (t) => {
  const listing = '/dev/disk3s1 on / (apfs, local)\nlivefs on /Users/a/on (1) on b (macfuse, nodev, mounted by a)\n';
  t.match(parseDarwinMounts(listing), [
    { mountpoint: /^\/$/, isLivefs: false },
    { mountpoint: /^\/Users\/a\/on \(1\) on b$/, isLivefs: true },
  ]);
});

// stack, runtime and profile/, of programs whose event loop is blocked.
import t from 'tap';
import { nodeProgram, pythonProgram } from '../support/apps.js';
import { AS_NOBODY, mounted, mountsUnder, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

const FOLDED = /^([^\n]+ \d+\n)+$/;
const SPIN = `setTimeout(function onTimer() { console.log('spins'); (function spinForever() { for (;;); })(); })`;

t.test('Node and Python answer while blocked, under protect and through a restart', async (t) => {
  const w = await mounted(t, { protect: true });
  const sh = (script) => w.sh(`cd $STATS; ${script}`);
  const [node, python] = [nodeProgram(w), pythonProgram(w, AS_NOBODY)];
  await node.do(`await join({ name: 'shop', instance: 2, debug: true })`);
  t.match(await sh('cat shop/2/stack'), /^idle/);
  t.match(await sh('cat shop/2/runtime'), /^heap_used_bytes: \d+$[^]*^event_loop: running$/m);
  await node.do(`const text = JSON.stringify(Array(200_000).fill({ a: 1 }));
    function next(value) { return value.length; }
    globalThis.timer = setInterval(function parses() { next(JSON.parse(text)); }, 1)`);
  t.match(
    await sh('cat shop/2/profile/1s'),
    /;parses[^;]*;\(native call\) \d+$/m,
    'JSON.parse counts under its caller',
  );
  await node.do(`clearInterval(timer); ${SPIN}`);
  await node.shows('spins');
  t.match(await sh('cat shop/2/stack'), /^at spinForever \(.*\nat .*onTimer /);
  t.match(await sh('cat shop/2/runtime'), /^cpu_percent: [1-9][^]*^event_loop: blocked$/m);
  const profile = await sh('cat shop/2/profile/1s');
  t.match(profile, FOLDED);
  t.match(profile, /^processTimers .*;onTimer[^;]*;spinForever[^;]* \d\d+$/m, 'with the loop that was running already');
  const sockets = await w.sh(`readlink /proc/${node.pid}/fd/* | sed -n 's/^socket:.\\([0-9]*\\)./ \\1 /p'`);
  t.equal((await w.try('grep -F -f - /proc/net/tcp /proc/net/tcp6', { input: sockets })).stdout, '', 'no port is open');

  for (const file of ['stack', 'runtime', 'profile/1s', 'stack@follow'])
    t.match(await w.try(`${AS_NOBODY.join(' ')} cat $STATS/shop/2/${file}`), { status: 1, stdout: /^$/ }, file);
  for (const name of ['0s', '6m', 'x']) t.match(await w.try(`cat $STATS/shop/2/profile/${name}`), { status: 1 });
  t.match(await w.reasons(), /like 10s or 2m/);

  process.kill((await w.report('status')).pid, 'SIGKILL');
  await eventually(async () => /spinForever/.test((await w.try('cat $STATS/shop/2/stack')).stdout));
  await node.kill();
  await eventually(async () => (await w.try('test -e $STATS/shop')).status === 1);

  await python.do(`
import asyncio
fs = livefs.attach(os.environ['MNT'], name='py', debug=True); fs.file('runtime', lambda: 'mine')
async def handler():
    print('spins', flush=True)
    while True: pass`);
  t.equal(await sh('cat py/runtime'), 'mine', "a program's own name wins");
  await python.do(`fs.remove('runtime')`);
  python.stdin.write(`${JSON.stringify(['', 'asyncio.run(handler())'])}\n`);
  await python.shows('spins');
  t.match(await sh(`${AS_NOBODY.join(' ')} cat py/stack`), /^MainThread:\n[^]* in run_forever\n[^]* in handler\n$/);
  t.match(await sh('cat py/profile/1s'), /^MainThread;.*;handler \(<string>:\d+\) \d+\n$/);
  await eventually(async () =>
    /^cpu_percent: [1-9][^]*^threads: 1$/m.test((await w.try('cat $STATS/py/runtime')).stdout),
  );
});

t.test('mount() has them too, names a native call, and still lets the program end', async (t) => {
  const w = workspace(t);
  const [host, guest] = [nodeProgram(w), nodeProgram(w)];
  t.match(await host.do(`await mount(process.env.MNT, { debug: 'yes' })`), /^threw .*true or false for debug/);
  await host.do(`globalThis.own = await mount(process.env.MNT, { debug: true });
    const { execSync } = await import('node:child_process');
    setTimeout(() => execSync('echo waits; read line < $DIR/fifo', { stdio: 'inherit' }));
    execSync('mkfifo $DIR/fifo')`);
  await host.shows('waits');
  t.match(await w.sh('cat mnt/stack'), /^in a native call[^]*^child \d+: .*read line/m);
  t.equal(await w.sh('cat mnt/profile/1s; echo > fifo'), '(native call) 100\n');

  await guest.do(`await join({ name: 'plain' }); await fs.detach(); await join({ name: 'runtime', debug: true })`);
  t.equal(await w.sh('ls mnt/runtime | xargs'), 'profile runtime stack\n', "an attached program's name wins");
  await guest.do(`await fs.detach(); await join({ name: 'plain' })`);
  t.equal(await w.sh('ls mnt/plain'), '', 'they are there only if asked for');
  await guest.do('await fs.detach()');
  await host.do('await own.unmount()');
  for (const program of [host, guest]) program.stdin.end();
  t.match(
    [await host.done, await guest.done],
    [
      { status: 0, stderr: /^$/ },
      { status: 0, stderr: /^$/ },
    ],
  );
  t.same(mountsUnder(w.dir), []);
});

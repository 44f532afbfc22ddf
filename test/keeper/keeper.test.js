// The keeper itself: reloads, giving up, and the end of each process.
import fs from 'node:fs';
import t from 'tap';
import { LIVEFS, mounted, mountsUnder, ROOT, workspace } from '../support/mount.js';
import { childrenOf, hasEnded, kept } from '../support/restart.js';
import { eventually } from '../support/run.js';

t.setTimeout(420_000);
t.jobs = 2;

const processesOf = async (w) => {
  const { pid, keeper } = await w.report('status');
  return { server: pid, keeper, holder: childrenOf(keeper)['livefs files'] };
};
const allEnd = (pids) => eventually(() => Object.values(pids).every(hasEnded));

t.test('a reload takes up the config, and a bad one leaves the server as it is', async (t) => {
  const configure = (w, text) => fs.writeFileSync(`${w.dir}/c.yaml`, text);
  const w = await kept(t, { before: (w) => configure(w, 'metrics: 0'), args: ['--config', 'c.yaml'] });
  const reload = () => w.try('livefs reload $MNT');
  for (const [text, reason] of [
    ['shares: 1', /c.yaml.*no such option/],
    ['allow-other: true', /allow-other cannot change while it is mounted/],
    ['log-file: /nonexistent/log', /cannot open the log file/],
  ]) {
    configure(w, text);
    t.match(await reload(), { status: 1, stderr: reason });
  }
  t.match(await w.report('status'), { pid: w.pid, restarts: 0 });

  configure(w, 'metrics: 0\nshare: f=exclusive');
  t.match(await reload(), { status: 0, stderr: /^$/ });
  t.match(await w.report('status'), { metrics: w.url, restarts: 1 });
  configure(w, 'broken');
  t.equal(await w.across(`\n    crash(); held = open('f', 'w'); out(code(read, 'f'))`), 'EBUSY');
});

t.test('without a keeper, reload says what to do', async (t) => {
  const w = await mounted(t);
  t.match(await w.try('livefs reload $MNT'), { status: 1, stderr: /has no keeper.*--restart/ });
  t.equal((await w.report('status')).keeper, undefined);
});

t.test('code that cannot start fails a reload, and after a crash the mount is given up', async (t) => {
  const before = async (w) => {
    await w.sh(`mkdir pkg; cp -r ${ROOT}/dist ${ROOT}/package.json pkg; ln -s ${ROOT}/node_modules pkg`);
    w.entry = `${w.dir}/pkg/dist/entry.cjs`;
  };
  const w = await kept(t, { before });
  const pids = await processesOf(w);
  fs.writeFileSync(w.entry, 'process.exit(7)');
  t.match(await w.try('livefs reload $MNT'), { status: 1, stderr: /goes on as before.*status 7/ });
  const found = await w.across(`
    file = open('f', 'ab', 0); file.write(b'kept')
    os.kill(server(), signal.SIGKILL); out(code(file.write, b'more'))`);
  t.match(found, /ENOTCONN|ECONNABORTED/);
  t.equal((await w.server.done).status, 1);
  t.match(w.log().at(-1), /gave up and unmounted: 10 servers in a row/);
  t.same([mountsUnder(w.dir), w.get('f')], [[], 'kept']);
  await allEnd(pids);
});

t.test('a folder that holds livefs itself restarts', async (t) => {
  const before = async (w) => {
    await w.sh(`mkdir src/pkg; cp -r ${ROOT}/dist ${ROOT}/package.json src/pkg; ln -s ${ROOT}/node_modules src/pkg`);
    w.entry = `${w.src}/pkg/dist/entry.cjs`;
  };
  const w = await kept(t, { before, protect: true });
  t.equal(await w.across(`\n    write('f', 'x'); crash(); reload(); out(read('f'))`), 'x');
});

t.test('no death leaves a caller hanging', async (t) => {
  const waitingOn = async (w) => {
    const follower = w.bg('echo > f; exec 3< f@follow; echo following; cat <&3');
    await follower.shows('following');
    return follower;
  };
  await t.test('the server goes on without its keeper', async (t) => {
    const w = await kept(t);
    const [follower, { server, keeper, holder }] = [await waitingOn(w), await processesOf(w)];
    process.kill(keeper, 'SIGKILL');
    await allEnd({ holder });
    await w.sh('echo line >> f');
    await follower.shows('line');
    t.match(await w.try('livefs reload $MNT'), { status: 1, stderr: /keeper has ended/ });
    await w.sh('livefs unmount $MNT', { cwd: '/' });
    await allEnd({ server });
    t.equal((await follower.done).status, 0);
  });
  await t.test('both at once end the mount', async (t) => {
    const w = await kept(t);
    const [follower, pids] = [await waitingOn(w), await processesOf(w)];
    const state = fs
      .readdirSync(`/proc/${pids.server}/fd`)
      .map((fd) => fs.readlinkSync(`/proc/${pids.server}/fd/${fd}`));
    t.teardown(() =>
      fs.rmSync(
        state.find((link) => /livefs-state-\w+$/.test(link)),
        { recursive: true },
      ),
    );
    for (const pid of [pids.keeper, pids.server]) process.kill(pid, 'SIGKILL');
    t.equal((await follower.done).status, 1);
    await allEnd(pids);
  });
  await t.test('a holder is replaced', async (t) => {
    const w = await kept(t);
    const [follower, { keeper, holder }] = [await waitingOn(w), await processesOf(w)];
    process.kill(holder, 'SIGKILL');
    await eventually(() => ![holder, undefined].includes(childrenOf(keeper)['livefs files']));
    await w.across(`\n    crash(); write('f', 'line\\n', 'a'); out(0)`);
    await follower.shows('line');
    await follower.kill('SIGTERM');
    t.pass('a caller that waited before the restart can be interrupted');
  });
});

for (const unmount of ['umount', 'umount -l', 'livefs unmount']) {
  t.test(`${unmount} leaves nothing behind`, async (t) => {
    const w = workspace(t);
    w.env.STATS = w.mnt;
    await w.sh('livefs mount mnt --restart --daemon');
    const pids = await processesOf(w);
    const links = await w.sh(`readlink /proc/${pids.server}/fd/* || true`);
    const [state] = /.*livefs-state-\w+/.exec(links);
    await w.sh(`${unmount} mnt`);
    await allEnd(pids);
    t.same([mountsUnder(w.dir), fs.existsSync(state)], [[], false]);
  });
}

t.test("a program's mount outlasts its server, and ends with the program", async (t) => {
  const w = workspace(t);
  w.env.STATS = w.mnt;
  const script = `
    import { mount } from '${ROOT}/dist/index.js';
    const live = await mount('mnt', { restart: true });
    live.file('answer', () => 42);
    console.log('ready');`;
  const program = w.start([LIVEFS[0], '--input-type=module', '-e', script]);
  await program.shows('ready');
  process.kill((await processesOf(w)).server, 'SIGKILL');
  t.equal(await w.sh('cat mnt/answer; livefs reload mnt; cat mnt/answer'), '42\n42\n');
  const pids = await processesOf(w);
  await program.kill();
  await allEnd(pids);
  t.same(mountsUnder(w.dir), []);
});

t.test("the systemd unit's commands start, reload and stop a protected folder", async (t) => {
  const w = workspace(t);
  const unit = fs.readFileSync(`${ROOT}/mount/livefs@.service`, 'utf8');
  const command = (key) =>
    new RegExp(`^${key}=(.*)`, 'm').exec(unit)[1].replace('%f', w.src).replace('/etc/livefs/%i', `${w.dir}/unit`);
  await w.sh('echo "protect: true" > unit.yaml');
  const service = w.bg(`exec ${command('ExecStart')}`);
  await service.shows('mounted');
  const script = `exec 3>> src/log; echo a >&3; echo "share: log=exclusive" >> unit.yaml; ${command('ExecReload')}
    echo b >&3; cat src/log 2> /dev/null && exit 1; exec 3>&-; cat src/log; grep restarts src/.livefs/self/status`;
  t.equal(await w.sh(script), 'a\nb\nrestarts: 1\n');
  t.equal((await service.kill('SIGTERM')).status, 0);
  t.same(mountsUnder(w.dir), []);
});

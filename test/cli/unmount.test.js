import fs from 'node:fs';
import t from 'tap';
import { becomeNobody, ENTRY, mounted, mountsUnder, ROOT, serve, workspace } from '../support/mount.js';

const named = (stderr) =>
  [...stderr.matchAll(/^livefs: discarded .* of \S*\/mnt\/(.*?)[,;] /gm)].map(([, name]) => name);

t.test('the source is free once unmount returns', async (t) => {
  const w = workspace(t);
  // This server takes half a second to end.
  w.put('../slow.cjs', `process.on('exit', () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500));`);
  await w.sh('mount -t tmpfs tmpfs src; echo old > src/f');
  await serve(w, { wrap: ['env', `NODE_OPTIONS=-r ${w.dir}/slow.cjs`] });
  t.match(await w.try('echo new > f; cd ..; livefs unmount mnt && cat src/f && umount src'), {
    status: 0,
    stdout: 'new\n',
    stderr: /^$/,
  });
});

for (const driver of ['kernel', 'fuse-native']) {
  t.test(`unmount names the rewrites that it discards, and no others: ${driver}`, async (t) => {
    const names = ['open', 'in/a\x1bb', 'synced', 'closed'];
    const w = await mounted(t, { driver, before: (w) => names.forEach((name) => w.put(name, 'old')) });
    await w
      .bgPy(
        `
        files = [open(name, 'w') for name in ${JSON.stringify(names)}]
        for file in files: file.write('new'); file.flush()
        os.fsync(files[2].fileno()); files[3].close()
        print('ready', flush=True); time.sleep(600)`,
      )
      .shows('ready');
    const { status, stderr } = await w.try('cd ..; livefs unmount mnt');
    t.equal(status, 0);
    t.same(named(stderr).sort(), ['in/a\\x1bb', 'open']);
    t.same(names.map(w.get), ['old', 'old', 'new', 'new']);
  });
}

t.test('rewrites that open or close while the server is stopping', async (t) => {
  const w = workspace(t);
  for (const name of ['early', 'late']) w.put(name, 'old');
  // The server's short wait between being asked and stopping is drawn out, and says when it begins.
  w.put(
    '../linger.cjs',
    `const timers = require('node:timers/promises'), { setTimeout } = timers;
    timers.setTimeout = (ms, ...rest) => setTimeout(ms === 20 ? (console.log('asked'), 1500) : ms, ...rest);
    require('node:module').syncBuiltinESMExports();`,
  );
  await serve(w, { wrap: ['env', `NODE_OPTIONS=-r ${w.dir}/linger.cjs`] });
  await w.sh('mkfifo ../go');
  await w
    .bg('exec 3> early; printf new >&3; echo ready; read < ../go; exec 3>&- 4> late; exec sleep 600')
    .shows('ready');
  const unmounting = w.try('cd ..; livefs unmount mnt');
  await w.server.shows('asked');
  await w.sh('echo > go', { cwd: w.dir });
  t.same(named((await unmounting).stderr), ['late']);
  t.same(['early', 'late'].map(w.get), ['new', 'old']);
});

t.test("root stops a user's mount, which does not let root in", async (t) => {
  const w = workspace(t);
  w.put('f', 'old');
  await becomeNobody(w);
  await serve(w);
  await w.bg('exec 3> f; echo ready; exec sleep 600').shows('ready');
  w.prefix = [];
  const { status, stderr } = await w.try(`nsenter -m -t ${w.pid} ${process.execPath} ${ENTRY} unmount $MNT`, {
    cwd: w.dir,
  });
  t.same([status, named(stderr)], [0, ['f']]);
  t.match(w.server.stderr, /"unmounted"/);
});

t.test('from another pid namespace', async (t) => {
  const w = await mounted(t);
  await w.sh('cd ..; unshare --pid --fork --mount-proc livefs unmount mnt');
  await w.server.stop();
  t.same(mountsUnder(w.dir), []);
});

t.test("the unit's last step clears a dead mount, and leaves a live one", async (t) => {
  const w = await mounted(t);
  const unit = fs.readFileSync(`${ROOT}/mount/livefs@.service`, 'utf8');
  const afterStop = `cd /; ${/^ExecStopPost=-(.*)/m.exec(unit)[1].replace('%f', w.mnt)}`;
  t.equal(await w.sh(`${afterStop}; ls $STATS/host/loadavg`), `${w.mnt}/.livefs/host/loadavg\n`);
  await w.server.kill();
  w.cwd = w.dir;
  await w.sh(afterStop);
  t.same(mountsUnder(w.dir), []);
  t.match(await w.try(afterStop), { status: 0, stderr: /^$/ }, 'and says nothing after a clean stop');
});

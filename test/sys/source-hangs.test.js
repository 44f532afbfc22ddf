import fs from 'node:fs';
import t from 'tap';
import { AS_NOBODY, mountsUnder } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';
import { withShare } from '../support/share.js';

const FREEZES = 12;
const SOON = { timeout: 10_000 };

const isWaiting = (job) => /fuse|request_wait|folio/.test(fs.readFileSync(`/proc/${job.pid}/wchan`, 'utf8'));

t.test(
  'while a folder is frozen the rest answers, callers can be killed, and all goes on after the thaw',
  async (t) => {
    const files = { old: 'old\n', gone: '', from: 'moved\n', 'a.log': '' };
    const { w, share } = await withShare(t, 'share', { files, args: ['--no-kernel-passthrough'] });
    await w.sh('mkdir share/{1,2,3,4}; mv share/gone share/2; mv share/from share/3; echo 1 > local');
    const holder = w.bgPy(
      `
    fd = os.open('share/a.log', os.O_WRONLY | os.O_APPEND)
    print('open', flush=True)
    sys.stdin.readline()
    os.write(fd, b'once\\n')`,
      { input: null },
    );
    const idle = w.bg('exec 3< share/old; echo open; exec sleep 600');
    await Promise.all([holder.shows('open'), idle.shows('open')]);
    t.equal(await w.health(), 200);

    await share.freeze();
    holder.stdin.end('\n');
    const patient = ['mkdir share/1/made', 'rm share/2/gone', 'mv share/3/from share/3/to', 'cat share/old'].map(
      (script) => w.bg(script),
    );
    const doomed = ['exec cat share/4/missing', 'exec ls share/4'].map((script) => w.bg(script));
    await eventually(async () => (await w.health()) === 503);
    t.match(await w.report('status'), { stuck: share.point, gone: null });
    t.equal(await w.metric('livefs_source_unavailable'), 1);
    t.equal(await w.sh('echo 2 > local; sync local; cat local; mkdir new; ls -l | wc -l', SOON), '2\n4\n');
    await eventually(() => doomed.every(isWaiting));
    for (const job of [...doomed, idle]) t.equal((await job.kill('SIGKILL')).signal, 'SIGKILL');
    t.ok([holder, ...patient].every((job) => job.running));

    share.thaw();
    for (const job of [holder, ...patient]) t.match(await job.done, { status: 0, stderr: /^$/ });
    t.equal(patient.at(-1).stdout, 'old\n');
    t.equal(await w.sh('cd $FAR; cat a.log; find 1 2 3 -mindepth 1'), 'once\n1/made\n3/to\n');
    await eventually(async () => (await w.health()) === 200);
    t.match(await w.report('status'), { stuck: null });
  },
);

t.test('with the whole source frozen, other users still reach the stats tree, and the server can stop', async (t) => {
  const { w, share } = await withShare(t, '', { files: { secret: 's', open: 'o' }, args: ['--allow-other'] });
  const nobody = AS_NOBODY.join(' ');
  await w.sh(`chmod 600 secret; mkdir -m 777 all; ${nobody} sh -c 'umask 027; echo x > all/mine; ! cat secret'`);
  t.equal(await w.sh('stat -c "%u %a" $FAR/all/mine'), '65534 640\n');
  await share.freeze();
  const stuck = w.bg('exec cat open');
  await eventually(async () => (await w.health()) === 503);
  // The kernel forgets what it knew of the top folder.
  await sleep(1000);
  t.match(await w.sh(`${nobody} cat .livefs/self/status`, SOON), `stuck`);
  w.server.kill('SIGTERM');
  t.not((await stuck.done).status, 0);
  await w.server.shows('unmounted');
});

t.test('freezes that catch busy programs stall nothing else, and nothing is lost or done twice', async (t) => {
  const { w, share } = await withShare(t, 'share', {
    files: { conf: 'start', lines: '0\nend\n' },
    args: ['--no-kernel-passthrough', '--history', '10M', '--in-place', 'plain'],
  });
  const busy = w.bgPy(`
    def running(): return not os.path.exists(os.environ['DIR'] + '/stop')
    def append():
        fd, n = os.open('share/a.log', os.O_WRONLY | os.O_APPEND | os.O_CREAT), 0
        while running():
            os.write(fd, b'%d\\n' % n)
            n += 1
        assert read('share/a.log').split() == [str(i) for i in range(n)]
    def names():
        os.mkdir('share/n')
        while running():
            os.mkdir('share/n/d')
            write('share/n/d/f', 'f', 'x')
            write('share/n/d/g', 'g', 'x')
            os.rename('share/n/d/f', 'share/n/d/g')
            os.symlink('g', 'share/n/d/l')
            found = sorted(os.listdir('share/n/d')), read('share/n/d/l')
            assert found == (['g', 'l'], 'f'), found
            for name in 'gl': os.unlink('share/n/d/' + name)
            os.rmdir('share/n/d')
    def rewrite():
        n = 0
        while running():
            n += 1
            write('share/conf', str(n))
            assert read('share/conf') == str(n)
    def in_place():
        held = os.open('share/held', os.O_RDWR | os.O_CREAT)
        while running():
            text = str(random.random())
            write('share/held', text)
            assert os.stat('share/held').st_size == len(text) and read('share/held') == text
    def overwrite_and_edit():
        n = 0
        while running():
            n += 1
            write('share/plain', str(n)); write('share/lines@line/1', '%d\\n' % n)
            assert read('share/lines') == '%d\\nend\\n' % n and (n == 1 or read('share/plain@history/1') == str(n - 1))
    pids = [fork(job) for job in (append, names, rewrite, in_place, overwrite_and_edit)]
    print('busy', flush=True)
    join(pids)`);
  await busy.shows('busy');
  for (let round = 0; round < FREEZES; round++) {
    await sleep(30);
    await share.freeze();
    await eventually(async () => (await w.health()) === 503);
    await w.sh('cat .livefs/self/status; echo x > local', SOON);
    share.thaw();
    await eventually(async () => (await w.health()) === 200);
  }
  await w.sh('touch $DIR/stop');
  t.match(await busy.done, { status: 0, stderr: /^$/ });
  // bindfs keeps a removed file under another name until it is closed.
  const names = () => fs.readdirSync(share.far).join();
  await eventually(
    () => names() === 'a.log,conf,held,lines,n,plain',
    () => `only the programs' own files, in ${names()}`,
  );
});

t.test('a listing that a freeze catches at any point gives each name once', async (t) => {
  const names = Array.from({ length: 1500 }, (_, index) => `${index}`.padStart(40, 'n'));
  const { w, share } = await withShare(t, 'share', { files: Object.fromEntries(names.map((name) => [name, ''])) });
  const counts = await w.py(`
    def listed(calls):
        with os.scandir('share') as listing:
            found = [next(listing).name for _ in range(calls)]
            os.kill(${share.job.pid}, signal.SIGSTOP); threading.Timer(0.15, os.kill, [${share.job.pid}, signal.SIGCONT]).start()
            found += [entry.name for entry in listing]
        time.sleep(0.2); return [len(found), len(set(found))]
    out([listed(calls) for calls in (0, 1, 600)])`);
  t.strictSame(counts, Array(3).fill([1500, 1500]));
});

t.test('a follower of a frozen file stalls nothing, and misses nothing', async (t) => {
  const { w, share } = await withShare(t, 'share', { files: { 'a.log': '' } });
  const follower = w.bg('exec cat share/a.log@follow');
  await eventually(async () => (await w.sh('echo ready >> share/a.log'), follower.stdout.includes('ready')));
  await share.freeze();
  await w.sh('echo during >> $FAR/a.log; sleep 1.2; cat .livefs/self/status', SOON);
  t.equal(await w.health(), 503);
  share.thaw();
  await follower.shows('during');
});

t.test('locks that are waited for or given up during a freeze change hands at the thaw', async (t) => {
  const { w, share } = await withShare(t, 'share', { files: { a: '', b: '' } });
  const hold = (file) =>
    w.bgPy(
      `file = open(${file}); fcntl.flock(file, fcntl.LOCK_EX); print('held', flush=True)
sys.stdin.readline(); fcntl.flock(file, fcntl.LOCK_UN); time.sleep(600)`,
      { input: null },
    );
  const holders = [hold("'share/a'"), hold("SRC + '/share/b'")];
  await Promise.all(holders.map((job) => job.shows('held')));
  const waiters = ['a', 'b'].map((name) => w.bg(`flock share/${name} true`));
  await eventually(async () => (await w.report('locks')).filter(({ state }) => state === 'waiting').length === 2);
  await share.freeze();
  await eventually(async () => (await w.health()) === 503);
  for (const job of holders) job.stdin.write('\n');
  await w.sh('sleep 0.3; cat .livefs/self/status', SOON);
  share.thaw();
  for (const job of waiters) t.match(await job.done, { status: 0 });
});

t.test('a frozen filesystem that handles every close does not keep programs from starting', async (t) => {
  const before = (w) => w.put('c.yaml', 'files: { hello: { exec: [echo, hi] } }');
  const config = { closes: true, files: { f: '' }, before, args: ['--config', 'src/c.yaml'] };
  const { w, share } = await withShare(t, 'share', config);
  await w.bg('exec 3< share/f; echo open; exec sleep 600').shows('open');
  await share.freeze();
  await eventually(async () => (await w.health()) === 503);
  t.equal(await w.sh('echo 1 > local; echo 2 > local@line/1; sleep 0.3; cat .livefs/hello local', SOON), 'hi\n2\n');
});

t.test('a server that has files open on such a filesystem still unmounts', async (t) => {
  const { w, share } = await withShare(t, 'share', { closes: true, files: { f: '' } });
  await w.bg('exec 3< share/f 4< share/f; echo open; exec sleep 600').shows('open');
  await share.freeze();
  w.server.kill('SIGTERM');
  await w.server.shows('unmounted');
  t.strictSame(mountsUnder(w.mnt), []);
});

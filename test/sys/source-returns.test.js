import fs from 'node:fs';
import t from 'tap';
import { eventually, sleep } from '../support/run.js';
import { withShare } from '../support/share.js';

const DROPS = 3;

for (const place of ['share', ''])
  t.test(
    `a logger loses and doubles no line when ${place ? 'a share under the source' : 'the source'} drops`,
    async (t) => {
      const { w, share } = await withShare(t, place, {
        files: { kept: '0123456789' },
        args: ['--source-wait', '5m', ...(place ? ['--restart'] : [])],
      });
      const logger = w.bgPy(`
      os.chdir('./${place}')
      log, kept = os.open('app.log', os.O_WRONLY | os.O_APPEND | os.O_CREAT), os.open('kept', os.O_RDWR)
      inode, n = os.fstat(log).st_ino, 0
      print('open', flush=True)
      while not os.path.exists(os.environ['DIR'] + '/stop'):
          os.write(log, b'%d\\n' % n)
          n += 1
      os.fsync(log)
      os.pwrite(kept, b'x', 3)
      assert os.pread(kept, 10, 0) == b'012x456789' and os.fstat(log).st_ino == inode
      write('after', str(n))`);
      await logger.shows('open');
      let name = 'app.log';
      for (let round = 0; round < DROPS; round++) {
        if (place && round === 2) await w.sh('livefs reload $MNT');
        const { length } = share.get(name);
        await eventually(() => share.get(name).length > length || !logger.running);
        await share.drop();
        const callers = [`ls ./${place}`, `echo new > ./${place}/new${round}`].map((script) => w.bg(script));
        await eventually(async () => (await w.health()) === 503);
        if (round === 0) t.match(await w.report('status'), { gone: share.point });
        if (round === 1) fs.renameSync(`${share.far}/${name}`, `${share.far}/${(name = 'app.log.1')}`);
        await sleep(100);
        t.same(fs.readdirSync(share.point), [], 'the bare mountpoint stays empty');
        await share.mount();
        for (const caller of callers) t.match(await caller.done, { status: 0, stderr: /^$/ });
        t.match(callers[0].stdout, 'kept');
        t.equal(share.get(`new${round}`), 'new\n');
      }
      await w.sh('touch $DIR/stop');
      t.match(await logger.done, { status: 0, stderr: /^$/ });
      const lines = Array.from({ length: Number(share.get('after')) }, (_, n) => `${n}\n`);
      t.ok(share.get(name) === lines.join(''), `${lines.length} lines, each once`);
      t.equal(await w.health(), 200);
    },
  );

t.test('past the wait come errors, and a later return is still taken up', async (t) => {
  const files = { 'a.log': '', 'b.log': '' };
  const { w, share } = await withShare(t, 'share', { files, args: ['--source-wait', '500ms'] });
  const holder = w.bgPy(
    `
    fds = [os.open('share/' + name, os.O_WRONLY | os.O_APPEND) for name in ('a.log', 'b.log')]
    print('open', flush=True)
    for step in sys.stdin: print(step.strip(), *[code(os.write, fd, step.encode()) for fd in fds], flush=True)`,
    { input: null },
  );
  await holder.shows('open');
  await share.drop();
  holder.stdin.write('away\n');
  await holder.shows('away EIO EIO');
  for (const script of ['ls share', 'echo x > share/new', 'mkdir share/new', 'cat share/a.log'])
    t.match((await w.try(script)).stderr, 'Input/output error', script);
  t.not((await w.try('rmdir share')).status, 0);
  t.not((await w.try('mv share elsewhere')).status, 0);
  t.same(fs.readdirSync(share.point), []);

  await w.sh('cd $FAR; echo other > new; mv new b.log');
  await share.mount();
  await eventually(async () => (await w.health()) === 200);
  holder.stdin.end('back\n');
  t.match((await holder.done).stdout, /back \S+ ESTALE/);
  t.same([share.get('a.log'), share.get('b.log')], ['back\n', 'other\n']);
});

t.test('a share that nobody has open is waited for too', async (t) => {
  const { w, share } = await withShare(t, 'share', { files: { far: 'far' }, args: ['--source-wait', '5m'] });
  await share.drop();
  const reader = w.bg('cat share/far');
  await eventually(async () => (await w.health()) === 503);
  await share.mount();
  t.match(await reader.done, { status: 0, stdout: 'far' });
});

t.test('without --source-wait, a folder that is unmounted shows what lies beneath', async (t) => {
  const { w, share } = await withShare(t, 'share', { files: { far: '' } });
  t.equal(await w.sh('ls share'), 'far\n');
  await eventually(async () => (await w.try(`umount ${share.point}`)).status === 0);
  await eventually(async () => (await w.try('touch share/near && ls share')).stdout === 'near\n');
  t.equal(await w.health(), 200);
});

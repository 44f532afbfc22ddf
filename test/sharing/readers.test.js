import t from 'tap';
import { kept } from '../support/restart.js';

const USERS = `
    READER, OWNER, OTHER = 60001, 60002, 60003
    def become(uid): os.setgroups([]); os.setgid(uid); os.setuid(uid)
    def opens(uid, path, flags):
        pid = os.fork()
        if not pid:
            become(uid)
            os._exit(0 if code(os.open, path, flags | os.O_NONBLOCK) == 'ok' else 1)
        return os.waitpid(pid, 0)[1] == 0
    def holding(uid, path, state='held'):
        pid = fork(lambda: (become(uid), os.open(path, os.O_RDONLY), time.sleep(60)))
        until(lambda: any(row['pid'] == pid and row['state'] == state for row in report('locks')))
        return pid
    def made(name, mode):
        write(name, 'text'); os.chown(name, OWNER, OWNER); os.chmod(name, mode)
    def who(name): return [opens(0, name, os.O_RDWR), opens(OWNER, name, os.O_RDWR), opens(OTHER, name, os.O_RDONLY)]
    def end(*pids):
        for pid in pids: os.kill(pid, signal.SIGKILL)
`;

t.test("a mere reader's share set binds neither root nor the owner", async (t) => {
  const w = await kept(t, { args: ['--allow-other', '--share-wait', '30s', '--share', 'ruled=rw-lock'] });
  const found = await w.across(`${USERS}
    for name, mode in ('f', 0o644), ('writable', 0o666), ('ruled', 0o644), ('queued', 0o644): made(name, mode)
    pids = [holding(READER, name + '@share/none') for name in ('f', 'writable', 'ruled')]
    found = {name: who(name) for name in ('f', 'writable', 'ruled')}
    held = os.open('queued', os.O_RDONLY)
    pids.append(holding(READER, 'queued@share/none', 'waiting'))
    found['queued'] = who('queued')
    held = os.open('f', os.O_RDWR)
    crash()
    found['after a crash'] = who('f')
    found['removed'] = [code(os.rename, 'f', 'g'), code(os.unlink, 'g')]
    end(*pids)
    out(found)`);
  t.strictSame(found, {
    f: [true, true, false],
    writable: [false, false, false],
    ruled: [false, false, false],
    queued: [true, true, false],
    'after a crash': [true, true, false],
    removed: ['ok', 'ok'],
  });
});

import fs from 'node:fs';
import t from 'tap';
import { askingHistory, IN_PLACE, withHistory } from '../support/history.js';
import { ROOT, serve, workspace } from '../support/mount.js';
import { eventually, sleep } from '../support/run.js';

const ON = ['--history', '100M', ...IN_PLACE];

async function restart(w, args = ON) {
  await w.server.kill();
  await w.sh('umount -l "$MNT"', { cwd: w.dir });
  await serve(w, { args });
}

t.test('a store in format 1 opens', async (t) => {
  const w = askingHistory(workspace(t));
  await w.sh(
    `mkdir -m 700 src/.livefs src/.livefs/history; cp -r "${ROOT}/test/fixtures/history/1" src/.livefs/history`,
  );
  w.put('docs/notes.txt', 'now\n');
  await w.sh('mkdir src/.livefs/history/2; echo later > src/.livefs/history/2/unknown');
  await serve(w, { args: [...ON, '--history-for', '36500d', '--allow-other'] });
  t.same(await w.versions('docs/notes.txt'), ['half\n', 'in a file of its own\n', 'private\n']);
  t.match(await w.index('docs/notes.txt'), [
    { event: 'killed', unfinished: true, command: 'sh', time: '2026-01-03T00:00:00.000Z' },
    { event: 'rename', size: 21, command: 'mv', modified: '2026-01-01T00:00:00.000Z' },
    { event: 'open', uid: 1001, pid: 4001 },
  ]);
  const seenBy = (uid) => w.sh(`setpriv --reuid=${uid} --regid=${uid} --clear-groups ls docs/notes.txt@history`);
  t.same([await seenBy(1002), await seenBy(1003)], ['1\n2\n3\n', '1\n2\n']);
  t.equal(w.get('.livefs/history/2/unknown'), 'later\n', 'a later format is left alone');
});

t.test('so does one with appends that were not carried', async (t) => {
  const w = askingHistory(workspace(t));
  const fixture = `${ROOT}/test/fixtures/history-uncarried/1`;
  await w.sh(
    `mkdir -m 700 src/.livefs src/.livefs/history; cp -r "${fixture}" src/.livefs/history; echo now > src/log`,
  );
  await serve(w, { args: [...ON, '--history-for', '36500d'] });
  t.same(await w.versions('log'), ['3\n']);
  t.match(await w.index('log'), [{ event: 'uncarried', unfinished: true, command: 'mv' }]);
});

t.test('a store that others could read stops the mount, and a read-only mount changes nothing', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh('echo 1 > f; echo 2 > f; echo 3 > f');
  await restart(w, [...ON, '--read-only', '--history-versions', '1']);
  t.same([await w.versions('f'), (await w.stored()).length], [['2\n'], 2]);
  const refused = await w.try('chmod 755 src/.livefs; livefs mount other --source src --history 1M', { cwd: w.dir });
  t.match(refused, { status: 1, stderr: /open to other users.*--history 0/ });
});

t.test('what is damaged is not shown, and new bounds apply to what is there', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  await w.sh(`
    for n in 1 2 3 4 5; do echo $n > f; done; for n in 1 2 3 4; do echo $n > g; done; echo 1 > key; echo 2 > key
    set -- "$SRC"/.livefs/history/1/files/f/*; : > $1; truncate -s -1 $2; echo '{"livefsHistory":1}' > $3`);
  await restart(w, [...ON, '--history-versions', '2', '--history-skip', 'key']);
  t.same([await w.versions('f'), await w.versions('g'), await w.versions('key')], [['4\n'], ['3\n', '2\n'], []]);
  await eventually(async () => (await w.stored()).length === 4);
});

const LARGE = 'seq 100000';
/** What the file holds, the overwrite, and the calls at whose first use, or nth, the server is killed. */
const KILLS = [
  ['echo old', ': > d/f', ['mkdirat:2', 'pwrite64', 'ftruncate']],
  [LARGE, ': > d/f', ['copy_file_range', 'pwrite64', 'renameat2']],
  [LARGE, 'mv t d/f', ['linkat', 'renameat2']],
  [LARGE, 'mv d/f d/aside; mv t d/f; rm d/aside', ['unlinkat']],
];

t.test('a kill at any step loses no content, and shows no wrong version', async (t) => {
  const w = await withHistory(t, { args: IN_PLACE });
  for (const [content, overwrite, calls] of KILLS) {
    for (const [call, nth = 1] of calls.map((each) => each.split(':'))) {
      await w.sh(`rm -rf d t; mkdir d; ${content} > "$SRC/d/f"; echo new > t`);
      const inject = ['-e', `trace=${call}`, '-e', `inject=${call}:signal=KILL:when=${nth}`];
      await w
        .start(['strace', '-f', '-o', '/dev/null', ...inject, '-p', String(w.pid)], { cwd: '/' })
        .shows('attached');
      await w.try(overwrite);
      await eventually(() => !w.server.running, `the kill at ${call} in ${overwrite}`);
      await restart(w);
      const [old, aside] = [await w.sh(content), fs.existsSync(`${w.src}/d/aside`)];
      const left = [w.get(aside ? 'd/aside' : 'd/f'), ...(await w.versions('d/f'))];
      t.ok(
        left.every((each) => each === old),
        `${call} in ${overwrite}`,
      );
      await w.sh(`echo later > d/${aside ? 'aside' : 'f'}`);
      const kept = [...(await w.versions('d/f')), ...(aside ? await w.versions('d/aside') : [])];
      t.ok(kept.length > 0 && kept.every((each) => each === old), 'the next overwrite keeps it');
    }
  }
  await w.sh('rm -r d');
  await eventually(async () => (await w.stored()).length === 0);
});

t.test('two mounts of one source share a store, and keep it within its size', async (t) => {
  const w = await withHistory(t, { size: '2M', args: IN_PLACE });
  const other = askingHistory(Object.assign(workspace(t), { src: w.src }));
  await serve(other, { args: ['--history', '2M', ...IN_PLACE] });
  await w.sh('echo 1 > f; echo 2 > f');
  await other.sh('echo 3 > f; mv f g');
  t.same(await w.versions('g'), ['2\n', '1\n']);
  const work = (name) => `
    os.makedirs('d', exist_ok=True)
    for n in range(600):
        path = f'd/${name}{n % 150}'
        write(path, path * 1000 + str(n // 150))
        if n % 7 == 0: os.unlink(path)
    out(0)`;
  await Promise.all([w.py(work('a')), other.py(work('b'))]);
  // A mount rests a hundred times as long as its last reading of the store took, which is long on a busy machine.
  await eventually(async () => (await sleep(200), (await w.storeBytes()) <= 2 * 2 ** 20 + 32768), 'room', 180_000);
  const sound = await w.py(`
    out([read(f'd/{name}@history/{n}')[:-1] == f'd/{name}' * 1000 for name in os.listdir('d') for n in os.listdir(f'd/{name}@history')])`);
  t.ok(sound.length > 20 && sound.every(Boolean));
  t.same(await other.versions('g'), ['2\n', '1\n']);
  for (const each of [w, other]) t.equal(await each.metric('livefs_history_missed_total{reason="failed"}'), 0);
});

import fs from 'node:fs';
import t from 'tap';
import { AS_NOBODY, becomeNobody, mounted, mountsUnder, ROOT, serve, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

/** Which of these files show their old content while a truncating open of them is held. */
const staged = (w, folder, names) =>
  w.sh(
    `cd ${folder}; for f in ${names}; do echo old > $f; exec 3> $f; [ ! -s $f ] || printf '%s ' $f; exec 3>&-; done`,
  );

t.test('a folder is protected where it stands, and is plain again afterwards', async (t) => {
  const w = workspace(t);
  w.put('notes', 'one\n');
  const before = await w.sh('stat -c "%i %a %U %y" src src/notes');
  const notice = 'livefs: deleted files are kept for a day; --history-deleted 0 turns that off\n';
  t.same(await w.try('livefs protect src --daemon'), { status: 0, signal: null, stdout: '', stderr: notice });
  t.same(mountsUnder(w.dir), [w.src]);
  t.equal(await w.sh('stat -c "%i %a %U %y" src src/notes'), before);
  t.equal(
    await w.sh('echo two > src/notes; echo 7 > src/.livefs/values/v; cat src/notes@line/1; ls -A src'),
    'two\nnotes\n',
  );
  t.match(await w.try('livefs protect src --daemon'), { status: 1, stderr: /already mounted/ });
  t.equal(await w.sh('livefs unmount src; stat -c %i src/notes'), `${before.split('\n')[1].split(' ')[0]}\n`);
  t.same([mountsUnder(w.dir), w.get('notes')], [[], 'two\n']);
  t.equal(await w.sh('stat -c %a src/.livefs src/.livefs/state'), '700\n700\n');
  t.equal(
    await w.sh('livefs protect src --daemon; cat src/notes@history/1 src/.livefs/values/v; livefs unmount src'),
    'one\n7\n',
  );
  t.equal(await w.sh('cd src; git init -q; git status --porcelain'), '?? notes\n');
});

t.test('as root it lets others in with their own rights', async (t) => {
  const w = await mounted(t, { protect: true });
  await w.sh('echo a > public; echo b > secret; chmod 600 secret; mkdir -m 1777 drop');
  const script = 'cat public; cat secret; echo c > public; echo d > drop/own; stat -c %u drop/own';
  const { stdout, stderr } = await w.try(`${AS_NOBODY.join(' ')} sh -c '${script}'`);
  t.same([stdout, stderr.match(/Permission denied/g).length], ['a\n65534\n', 2]);
});

t.test('another user protects a folder of their own', async (t) => {
  const w = await mounted(t, { protect: true, before: becomeNobody });
  t.equal(await w.sh('echo a > f; cat f@line/1; findmnt -no FSTYPE .'), 'a\nfuse.livefs\n');
});

t.test('the last match of --atomic and --in-place wins', async (t) => {
  const w = workspace(t);
  w.put('../c.yaml', "in-place: ['*.json']\natomic: [a.json, d.txt]\nprotect: true\n");
  const names = 'a.json b.json c.json d.txt e.log';
  const cases = [
    ['protect src', ''],
    ["protect src --atomic '*.json' --in-place='[bc].json' --atomic c.json --atomic '*.log'", 'a.json c.json e.log '],
    ["protect src --in-place b.json --atomic '*.json' --atomic '!c.json'", 'a.json b.json '],
    ['mount src --config c.yaml --in-place d.txt --atomic b.json', 'a.json b.json '],
    ["mount mnt --source src --in-place '*.json' --atomic b.json --atomic '*.log'", 'b.json d.txt e.log '],
  ];
  for (const [command, expected] of cases) {
    const folder = command.split(' ')[1];
    await w.sh(`livefs ${command} --daemon`);
    t.equal(await staged(w, folder, names), expected, command);
    await w.sh(`livefs unmount ${folder}`);
  }
});

t.test('a further name changes nothing about how a file is written', async (t) => {
  const w = workspace(t);
  const linking = (folder, from, to) =>
    w.sh(`cd ${folder}; echo old > ${from}; cat ${from} > /dev/null; ln ${from} ${to}; exec 3> ${from}; cat ${from}`);
  await w.sh("livefs protect src --atomic '*.json' --daemon");
  t.equal(await linking('src', 'a.json', 'a.bak'), 'old\n');
  t.equal(await staged(w, 'src', 'a.bak'), 'a.bak ', 'one atomic name makes the file atomic');
  await w.sh('livefs unmount src; livefs mount mnt --source src --daemon');
  t.equal(await linking('mnt', 'b.txt', 'b.log'), 'old\n');
  t.equal(await linking('mnt', 'c.log', 'c.txt'), '');
  await w.sh('livefs unmount mnt');
});

t.test('it names those who are in the folder already, and nobody else', async (t) => {
  const w = workspace(t);
  w.put('sub/held', 'x');
  w.put('../src-other/f', 'x');
  const listen = `import socket, time; s = socket.socket(socket.AF_UNIX); s.bind('${w.src}/sock'); s.listen(); print('up', flush=True); time.sleep(99)`;
  const jobs = [
    w.bg('cd src/sub; echo up; exec sleep 99'),
    w.bg('exec 3>> src/sub/held; echo up; exec sleep 99'),
    w.start(['python3', '-c', listen]),
    w.bg('cd src-other; exec 3< f; echo up; exec sleep 99'),
    w.bg(`exec unshare -m sh -c 'mount -t tmpfs tmpfs src; cd src; echo up; exec sleep 99'`),
  ];
  await Promise.all(jobs.map((job) => job.shows('up')));
  const { status, stderr } = await w.try('cd src; exec livefs protect . --daemon');
  t.equal(status, 0);
  const lines = stderr.split('\n').filter((line) => line.startsWith('livefs: pid '));
  const about = ({ pid }) => lines.find((line) => line.startsWith(`livefs: pid ${pid} (`));
  t.match(about(jobs[0]), `works in ${w.src}/sub; it bypasses livefs until it enters`);
  t.match(about(jobs[1]), `has ${w.src}/sub/held open; it bypasses livefs until it reopens`);
  t.match(about(jobs[2]), `listens on ${w.src}/sock; nobody can connect`);
  t.equal(lines.length, 3, stderr);

  await jobs[2].kill();
  const late = w.bg('cd src; exec 3>> sub/held; echo up; exec sleep 99');
  await late.shows('up');
  t.match(
    (await w.try('livefs unmount src')).stderr,
    new RegExp(
      `^livefs: pid ${late.pid} \\(\\w+\\) works in ${w.src}, and has .*held open; it is cut off until .*\\n$`,
    ),
    'unmount names only those who came through the mount',
  );
});

t.test('mounts below stay reachable, and the flags of the one beneath still hold', async (t) => {
  const w = workspace(t);
  await w.sh(`mount -t tmpfs -o noexec tmpfs src; mkdir src/below; mount -t tmpfs tmpfs src/below
    echo deep > src/below/f; cp /bin/true src; livefs mount src/stats --daemon; livefs protect src --daemon`);
  t.equal(await w.sh('echo 5 > src/stats/values/v; cat src/stats/values/v'), '5\n');
  t.equal(await w.sh('cat src/below/f; echo new > src/below/f; cat src/below/f@line/1'), 'deep\nnew\n');
  t.match(await w.try('src/true'), { status: 126 });
  t.equal(await w.sh('livefs unmount src; cat src/below/f'), 'new\n');
  t.same(mountsUnder(w.dir), [w.src, `${w.src}/below`, `${w.src}/stats`]);
});

t.test('nothing inside the folder leads the server into its own mount', async (t) => {
  const w = workspace(t);
  w.put('etc/token-1', 'first\n');
  w.put('etc/hello', '#!/bin/sh\ncat ../f\n');
  w.put('f', 'b\na\n');
  w.put(
    'etc/c.yaml',
    `{ protect: true, atomic: f, log-file: ../../alias/log, state: ../loop/state, metrics: 0, metrics-token-file: token,
      files: { hello: { exec: [./hello] } } }`,
  );
  await w.sh(`cd src; ln -s $SRC ../alias; ln -s ../src loop; ln -s $SRC/etc/token-1 etc/token; chmod +x etc/hello
    mkdir tmp bin pkg; mount --bind -o ro ${ROOT} pkg; touch bin/node; mount --bind ${process.execPath} bin/node
    ln -s $(command -v umount) bin`);
  const command = `TMPDIR=$DIR/alias/tmp PATH=$SRC/bin:$PATH node src/pkg/dist/entry.cjs mount src --config src/etc/c.yaml --daemon`;
  const url = (await w.sh(command)).trim();
  const script = `cd src; sort f > f; cat .livefs/hello loop/loop/f@line/2; ls -la etc/.. bin > /dev/null
    echo 1 > .livefs/values/v; mkdir -m 777 open; ${AS_NOBODY.join(' ')} dd if=/dev/zero of=open/z bs=1M count=2 oflag=append conv=notrunc status=none
    ${AS_NOBODY.join(' ')} fallocate -l 3M open/z; grep -c '"mounted"' log`;
  t.equal(await w.sh(script), 'a\nb\nb\n1\n');
  await w.sh('echo second > src/etc/token-2; ln -sf $SRC/etc/token-2 src/etc/token');
  const scrape = `curl -sf -H 'Authorization: Bearer second' ${url}`;
  t.ok(await eventually(async () => (await w.try(scrape)).status === 0), 'the token is renewed');

  process.kill(JSON.parse(await w.sh('cat src/.livefs/self/status.json')).pid, 'SIGTERM');
  await eventually(() => !mountsUnder(w.dir).includes(w.src));
  t.notMatch(w.get('log'), /"level":[56]0/);
});

t.test('the same command clears its dead mount, though the config lies under it', async (t) => {
  const w = workspace(t);
  w.put('c.yaml', 'protect: true\nlog-file: log\n');
  await w.sh('livefs mount src --config src/c.yaml --daemon; echo kept > src/f');
  // The mount dies only with every process that holds its connection.
  const pid = JSON.parse(await w.sh('cat src/.livefs/self/status.json')).pid;
  const parent = Number(/PPid:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]);
  if (fs.readFileSync(`/proc/${parent}/cmdline`, 'utf8').includes(ROOT + 'dist/')) process.kill(parent, 'SIGKILL');
  process.kill(pid, 'SIGKILL');
  await eventually(async () => /not connected/.test((await w.try('ls src/none')).stderr));
  t.equal(await w.sh('livefs mount src --config src/c.yaml --daemon; cat src/f@line/1'), 'kept\n');
});

t.test('a private folder that is not its own is never used', async (t) => {
  const w = workspace(t);
  for (const [plant, reason] of [
    ['ln -s $DIR/bin src/.livefs', /is not a folder/],
    ['mkdir -m 700 src/.livefs; chown nobody src/.livefs', /belongs to user 65534/],
    ['mkdir -m 755 src/.livefs', /open to other users/],
  ]) {
    const { stderr } = await w.try(`${plant}; livefs protect src --history 0 --daemon && livefs unmount src`);
    t.match(stderr, reason);
    t.equal(await w.sh('ls -A src/.livefs/ | grep -v ^livefs$ || true; rm -r src/.livefs'), '');
  }
});

t.test('what cannot be done is refused with the reason', async (t) => {
  const w = workspace(t);
  const mirror = 'mount --bind . .; mount --make-shared $DIR; cd $DIR; mkdir src/up; mount --bind . src/up';
  const cases = [
    ['livefs protect missing', 1, /missing is not a folder/],
    // Should the refusal fail, only this namespace gets the mount.
    ['unshare -m timeout -s KILL 20 livefs protect /etc --read-only', 2, /livefs itself runs on \/etc;/],
    ['livefs protect src --source bin', 2, /is its own source/],
    ['livefs protect src --driver fuse-native', 2, /protect is refused with fuse-native, because/],
    ['livefs mount mnt --atomic x', 2, /--atomic applies to the files of a source/],
    ["livefs rewrite f sed -e 's/a b/c/'", 2, /-- is missing .*; run: livefs rewrite f -- sed -e 's\/a b\/c\/'\n$/],
    ['livefs mount src --source src', 2, /use livefs protect/],
    [`unshare -m sh -c '${mirror}; livefs protect src'`, 2, /inside itself, at the bind mount .*src\/up/],
  ];
  for (const [command, status, stderr] of cases) t.match(await w.try(command), { status, stderr }, command);
  t.same([mountsUnder(w.dir), fs.readdirSync(w.src)], [[], ['up']]);
});

t.test('messages name paths in the folder as the user knows them', async (t) => {
  const w = workspace(t);
  await w.sh(`mkdir '$&'; touch '$&/file'`);
  for (const option of ['--metrics 0 --metrics-token-file', '--log-file', '--state', '--no-restart --state']) {
    const { stderr } = await w.try(`livefs protect '$&' ${option} '$&/file/x'`);
    t.match(stderr, `'${w.dir}/$&/file/x'`, option);
    t.notMatch(stderr, '/proc/');
  }
  await w.sh('livefs protect src --daemon; livefs unmount src; printf torn >> src/.livefs/state/state');
  const { server, mnt } = await serve(w, { protect: true });
  t.match(server.stderr, `"state":"${mnt}/.livefs/state","msg":"a crash cut`);
});

t.test('fstab can ask for it, with none or the folder itself as the device', async (t) => {
  const w = workspace(t);
  w.put('../fstab', `none ${w.src} livefs protect,atomic=*.json 0 0\n${w.mnt} ${w.mnt} livefs protect,nofail 0 0\n`);
  const script = `mkdir helpers mnt; ln -s ${ROOT}mount/mount.livefs helpers; echo a > src/f.json; echo b > mnt/g
    mount -t overlay overlay -o lowerdir=$DIR/helpers:$(readlink -f /sbin) /sbin
    trap 'livefs unmount src; livefs unmount mnt' EXIT
    mount -a -T fstab; mount -a -T fstab; cat src/f.json@line/1 mnt/g@line/1; exec 3> src/f.json; cat src/f.json; exec 3>&-`;
  w.put('../script', script);
  t.equal(await w.sh('unshare -m bash -eu script 2>&1'), 'a\nb\na\n');
});

t.test('a mount over a folder that is not empty warns', async (t) => {
  const w = workspace(t);
  w.put('f', 'x');
  t.match(await w.try('livefs mount src --daemon'), { status: 0, stderr: /src is not empty.*livefs protect\n$/ });
  t.equal((await w.try('livefs mount mnt --daemon')).stderr, '');
});

t.test('the library protects a folder, and gives it back', async (t) => {
  const w = workspace(t);
  w.put(
    '../app.mjs',
    `import { execFile } from 'node:child_process';
    import { readFileSync, writeFileSync } from 'node:fs';
    import { promisify } from 'node:util';
    import { protect } from '${ROOT}dist/index.js';
    const fs = await protect('src', { atomic: '*.txt' });
    fs.file('depth', () => 3);
    writeFileSync('src/a.txt', 'b\\na\\n');
    const { stdout } = await promisify(execFile)('sh', ['-c', 'sort src/a.txt > src/a.txt; cat src/.livefs/depth']);
    await fs.unmount();
    console.log(stdout + readFileSync('src/a.txt'));`,
  );
  t.equal(await w.sh('node app.mjs'), '3\na\nb\n\n');
  t.same(mountsUnder(w.dir), []);
});

t.test("a protected folder has FUSE's type, and yet gives the events that git's fsmonitor needs", async (t) => {
  const w = await mounted(t, { protect: true });
  t.equal(await w.sh('stat -f -c %t .'), '65735546\n');
  const watch = w.bg('inotifywait -m -e create -e close_write -e move -e delete --format %e .');
  await watch.shows('established');
  await w.sh('echo a > f; mv f g; rm g');
  await watch.shows('DELETE');
  t.equal(watch.stdout, 'CREATE\nCLOSE_WRITE,CLOSE\nMOVED_FROM\nMOVED_TO\nDELETE\n');
});

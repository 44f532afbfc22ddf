import fs from 'node:fs';
import t from 'tap';
import { AS_NOBODY, becomeNobody, mounted, mountsUnder, ROOT, workspace } from '../support/mount.js';
import { eventually } from '../support/run.js';

t.test('a mistake gives one line, with its cure', async (t) => {
  const w = workspace(t);
  await w.sh('touch file; ln -s src alias');
  const cases = [
    ['', 2, /name a command/],
    ['mont x', 2, /Did you mean mount/],
    ['mount', 2, /--help/],
    ['mount mnt --nonsense', 2, /Unknown argument: nonsense/],
    ['mount mnt --source', 2, /source/],
    ['mount mnt --source src --share f=locked', 2, /--share: expected one of open, no-delete/],
    ['mount mnt --source src --share exclusive', 2, /a rule like \*.db=exclusive/],
    ['mount mnt --share f=open', 2, /add --source/],
    ['mount mnt --share-wait 8', 2, /--share-wait: expected a duration like 250ms/],
    ['mount mnt --metrics 70000', 2, /PORT or HOST:PORT/],
    ['mount mnt --driver "$(printf "a\\033[2J\\nb")"', 2, /one of auto, kernel, fuse-native/],
    ['mount alias/in --source src', 2, /overlap/],
    ['mount . --source src', 2, /overlap/],
    ['mount mnt --log-file mnt/log', 2, /put it elsewhere/],
    ['mount mnt --config none.yaml', 2, /cannot read the config/],
    ['mount mnt --source none', 1, /create it/],
    ['mount file --daemon', 1, /choose a folder/],
    ['mount mnt --daemon --log-file none/log', 1, /cannot open the log file/],
    ['unmount mnt', 1, /nothing is mounted/],
    ['unmount /proc', 1, /not livefs/],
    ['locks src', 1, /not mounted/],
    ['top src --interval 0', 2, /above 0/],
    ['rewrite file', 2, /after --/],
  ];
  for (const [args, status, message] of cases) {
    const result = await w.try(`livefs ${args}`);
    t.match(result, { status, stderr: message }, args);
    t.match(result.stderr, /^livefs: \P{Cc}+\n$/u);
  }
  t.same(mountsUnder(w.dir), []);
  t.match(await w.sh('livefs mount --help'), /Examples:[^]*--share-wait 8s/);
  const groups = /^Scraping:\n +--metrics [^]*^Serving a folder:\n +--source-wait [^]*^Undo:\n +--history /m;
  t.match(await w.sh('livefs protect --help'), groups, 'options are grouped by job');
  t.equal(
    await w.sh(
      'eval "$(SHELL=bash livefs completion)"; COMP_WORDS=(livefs mount x --share-w); COMP_CWORD=3; _livefs_yargs_completions; echo $COMPREPLY',
    ),
    '--share-wait\n',
  );
});

for (const user of ['root', 'nobody']) {
  t.test(`--daemon, kill -9, and the same command again, as ${user}`, async (t) => {
    const w = workspace(t);
    if (user === 'nobody') await becomeNobody(w);
    const mount = 'livefs mount new/mnt --source src --daemon --metrics 0 --log-file log';
    const kill = `kill -9 $(sed -n 's/^pid: //p' new/mnt/.livefs/self/status)`;
    t.match(await w.sh(`${mount}; echo a > new/mnt/f; cat new/mnt/f@line/1`), /^http:.*\na\n$/);
    t.match(await w.try(mount), { status: 1, stderr: /already mounted/ });
    t.match(await w.sh(`${kill}; ${mount}; cat new/mnt/f`), /\na\n$/);
    t.equal(
      await w.sh(
        `${kill}; livefs unmount new/mnt/; ${mount} > /dev/null; exec 3< new/mnt/f; livefs unmount new/mnt; ls new/mnt; grep -c '"mounted"' log`,
      ),
      '3\n',
    );
    t.match(await w.sh('livefs doctor'), /ok {4}trial mount: works/);
    if (user === 'nobody')
      t.match(await w.try('livefs mount mnt --source src --allow-other'), { status: 1, stderr: /run as root/ });
  });
}

t.test('doctor and mount name the cure for a host that cannot mount', async (t) => {
  const w = workspace(t);
  const jail = `mkdir -p dev pkg; mount -t tmpfs tmpfs dev; mknod -m 600 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; mount --bind ${ROOT} pkg; chown nobody src`;
  const locked = (args) => w.try(`unshare -m sh -ec '${jail}; ${AS_NOBODY.join(' ')} node pkg/dist/entry.cjs ${args}'`);
  t.match(await locked('doctor'), { status: 1, stdout: /FAIL {2}\/dev\/fuse: cannot be opened; run sudo chmod 666/ });
  t.match(await locked('mount src'), { status: 1, stderr: /^livefs: cannot mount .*chmod 666 \/dev\/fuse\n$/ });
});

t.test('a port in use is refused before anything is mounted', async (t) => {
  const w = await mounted(t, { args: ['--metrics', '0'] });
  t.match(await w.try(`livefs mount $DIR/other --daemon --metrics ${new URL(w.url).port}`), {
    status: 1,
    stderr: /choose another address/,
  });
  t.same(mountsUnder(w.dir), [w.mnt]);
  for (const name of [
    'self/status',
    'self/ops',
    'self/io',
    'self/handles',
    'self/locks',
    'self/rewrites',
    'self/errors',
    'host/loadavg',
    'host/memory',
    'host/cpu',
    'host/uptime',
  ]) {
    t.type(JSON.parse(await w.sh(`[ -n "$(cat $STATS/${name})" ]; cat $STATS/${name}.json`)), 'object', name);
  }
  t.equal(
    await w.sh(`exec 3> "$(printf 'a b\\n\\033c')"; awk 'NR == 2 { print NF, $1 }' $STATS/self/handles`),
    '6 a\\x20b\\x0a\\x1bc\n',
    'tables split in awk',
  );
});

t.test('the config file', async (t) => {
  const config = `
source: src
share-wait: 1h
share: { '*.x': exclusive }
files:
  cached: { exec: [sh, -c, 'echo ran >> runs; sleep 0.3; echo out'], cache: 1h }
  hangs: { exec: [sh, -c, 'sleep 600 & echo $! > child; wait'], timeout: 300ms }
  fails: { exec: [sh, -c, 'echo broken >&2; exit 3'] }
  in/literal: { exec: [echo, '$HOME; *', 5] }
  own: { exec: [mnt/prog, from the mount] }
`;
  const w = await mounted(t, {
    before: (w) => w.put('../c.yaml', config),
    args: ['--config', 'c.yaml', '--share-wait', '0', '--share', 'free.x=open'],
  });
  t.match(
    await w.try('touch a.x free.x; exec 3< a.x 4< free.x; cat free.x a.x'),
    { stderr: /^cat: a.x: .*busy\n$/ },
    'flags win',
  );
  t.equal(
    await w.sh(
      'cd $STATS; for i in $(seq 100); do cat cached & done | uniq -c | xargs; cat $DIR/runs in/literal; cp /bin/echo $MNT/prog; cat own',
    ),
    '100 out\nran\n$HOME; * 5\nfrom the mount\n',
  );
  t.same(await w.py(`os.chdir('.livefs'); out([code(read, 'hangs'), code(read, 'fails')])`), ['ETIMEDOUT', 'EIO']);
  t.match(await w.reasons(), /sh ended with status 3: broken/);
  const child = `/proc/${w.get('../child').trim()}/cmdline`;
  await eventually(
    () => !fs.existsSync(child) || fs.readFileSync(child, 'utf8') === '',
    "the command's child to be ended",
  );

  const mistakes = [
    ['metrics: 0\nsorce: x\n', /c.yaml:2: sorce: there is no such option/],
    ['files:\n  disk:\n    exec: df -h\n', /c.yaml:3: files.disk.exec: expected a list/],
    ['files:\n  disk:\n    exec: [df]\n    cache: 30\n', /c.yaml:4: files.disk.cache: expected a duration/],
    ['files:\n  self/x: { exec: [df] }\n', /c.yaml:2: files.self\/x: self belongs to livefs/],
    ['\ufeff{\r\n "share": [\r\n  "a=open",\r\n  "b=shut"\r\n ]\r\n}', /c.yaml:4: share.1: expected one of/],
    ['a: 1\n b: [\n', /c.yaml:\d: /],
    ['metrics: 0\nin-place: *.tmp\n', /c.yaml:2: put \*.tmp in quotes/],
  ];
  for (const [text, stderr] of mistakes) {
    w.put('../c.yaml', text);
    t.match(await w.try('livefs mount $DIR/other --config $DIR/c.yaml'), { status: 2, stderr });
  }
});

t.test('mount -t livefs, fstab and the service files', async (t) => {
  const w = workspace(t);
  w.put('f.db', 'a\n');
  w.put('../fstab', `${w.src} ${w.mnt} livefs defaults,nofail,allow_other,share=*.db=exclusive,share_wait=0 0 0\n`);
  const script = `
    mkdir mnt helpers; ln -s ${ROOT}/mount/mount.livefs helpers; mount -t overlay overlay -o lowerdir=$DIR/helpers:$(readlink -f /sbin) /sbin
    trap "livefs unmount mnt" EXIT
    mount -T fstab $MNT; (exec 3< mnt/f.db; cat mnt/f.db 2>&1 | grep -c busy); umount mnt
    mount -t livefs -o ro none mnt; ls mnt/host/loadavg; grep -c " $MNT fuse.livefs ro" /proc/mounts`;
  t.equal(await w.sh(`unshare -m bash -ec '${script}'`), '1\nmnt/host/loadavg\n1\n');
  t.match(
    await w.try(
      `cp ${ROOT}/mount/livefs@.service livefs@mnt-live.service; systemd-analyze verify ./livefs@mnt-live.service`,
    ),
    { status: 0, stderr: /^$/ },
  );
  t.same(
    await w.py(
      `import plistlib; out(plistlib.load(open('${ROOT}/mount/livefs.plist', 'rb'))['ProgramArguments'][1:3])`,
    ),
    ['livefs', 'mount'],
  );
});

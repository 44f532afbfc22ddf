// The commands, fstab lines and units of docs/install.md, taken from that page, with systemd as pid 1.
import fs from 'node:fs';
import t from 'tap';
import { host, Machine } from './guest.js';

const read = (name) => fs.readFileSync(new URL(`../../${name}`, import.meta.url), 'utf8');
const PAGE = /^## fstab[^]*^## launchd/m.exec(read('docs/install.md'))[0];
const BLOCKS = [...PAGE.matchAll(/^```(\w*)\n([^]*?)^```/gm)].map(([, language, text]) => ({ language, text }));
const [HELPERS, UNIT, ...UNKNOWN] = BLOCKS.filter(({ language }) => language === 'sh').map(({ text }) => text);
const FSTAB = BLOCKS.find(({ language }) => language === 'fstab').text;
/** The other blocks name their file in their first line. */
const FILES = BLOCKS.filter(({ language }) => !['sh', 'fstab'].includes(language)).map(({ text }) => [
  /^# (\/.*)/.exec(text)[1],
  text,
]);

const put = (file, text) => `mkdir -p "$(dirname '${file}')"; cat > '${file}' <<'END'\n${text}\nEND\n`;
const service = (name, text) =>
  `${put(`/etc/systemd/system/${name}.service`, `${text}\n[Install]\nWantedBy=multi-user.target`)}`;
const FUNCTIONS = `
  till() { for _ in $(seq 600); do if eval "$1" 2> /dev/null; then return; fi; sleep 0.1; done; echo "never: $1"; exit 1; }
  status() { sed -n "s/^$2: //p" $1/.livefs/self/status; }
  kinds() { findmnt -lno FSTYPE --mountpoint $1 | xargs; }
  oom() { echo 1000 > /proc/$1/oom_score_adj; echo f > /proc/sysrq-trigger; till "dmesg | grep 'Killed process $1 ' > /dev/null"; }
`;

/** Services that open a file at their start, keep it, and rewrite another as they stop. */
const USERS = { app: '/srv/app', live: '/mnt/live', shop: '/srv/shop' };
const USER = `
  stat -f -c %T $1 > /run/$2.found; exec 3>> $1/log; echo started >&3
  trap 'echo stopped >&3; echo last > $1/last.json; exit' TERM
  while :; do sleep 1000 & wait; done`;

const machine = new Machine(t);
const [srv, shop, work] = ['srv', 'shop', 'work'].map((name) => machine.disk(name, 'mke2fs', '-q', '-t', 'ext4'));
/** Two of the disks come late, after most services have started. */
const DISKS = `
/dev/vdd /srv      ext4 defaults 0 0
/dev/vde /srv/shop ext4 nofail,x-systemd.requires=late.service 0 0
/dev/vdf /srv/work ext4 nofail,x-systemd.requires=late.service 0 0
/srv/missing /mnt/broken livefs nofail,x-systemd.before=local-fs.target 0 0
none /srv/hidden livefs protect,noauto,x-systemd.automount 0 0
/srv/old /mnt/idle livefs noauto,x-systemd.automount,x-systemd.idle-timeout=2 0 0`;

let guest;
const sh = (script) => guest.sh(FUNCTIONS + script);
const boot = async (systemd) =>
  (guest = await machine.boot({ systemd, modules: ['autofs4'], disks: [srv, shop, work] }));

t.test('setting up', async (t) => {
  t.same(UNKNOWN, [], 'the page has no other commands');
  await boot(false);
  // The links are those that `npm install --global` makes.
  const links = Object.entries(JSON.parse(read('package.json')).bin).map(
    ([name, file]) => `ln -s ../lib/node_modules/livefs/${file} /usr/local/bin/${name}`,
  );
  const commands = `[Service]\nExecStart=/opt/livefs/test/vm/commands.sh\n[Unit]\nAfter=multi-user.target`;
  await sh(`
    mkdir -p /usr/local/lib/node_modules; ln -s /opt/livefs /usr/local/lib/node_modules; ${links.join('\n')}
    ${service('commands', commands)}
    mkdir /etc/systemd/system/multi-user.target.wants -p; ln -s ../commands.service /etc/systemd/system/multi-user.target.wants
    for unit in getty.target ldconfig.service systemd-binfmt.service timers.target; do ln -s /dev/null /etc/systemd/system/$unit; done
    mkdir -p /var/log/journal /mnt/live; systemd-machine-id-setup
    mount /dev/vdd /srv; cd /srv; mkdir data app old hidden shop work; mount /dev/vde shop; mount /dev/vdf work
    for folder in data app old shop work; do echo first > $folder/last.json; done; sync`);
  await guest.cut();
  await boot(true);
  t.comment(await sh('uname -sr; systemctl --version | sed -n 1p; node --version'));
});

t.test('mount -t livefs, and umount of it and of its disk', async (t) => {
  await sh(`mount /dev/vdd /srv\n${HELPERS}`);
  t.match(await sh('curl -s 127.0.0.1:9464/metrics'), /^livefs_/m);
  t.equal(await sh('echo second > /mnt/live/last.json; umount /mnt/live; umount /srv; kinds /srv || true'), '');
  t.equal(await sh('mount /dev/vdd /srv; cat /srv/data/last.json /run/mount/utab'), 'second');
});

t.test('the unit is installed and started', async (t) => {
  await sh(`mount /dev/vde /srv/shop\n${UNIT}`);
  t.equal(await sh('kinds /srv/shop; cat /srv/shop/last.json@line/1'), 'ext4 fuse.livefs\nfirst');
  await sh(`
    ${put('/etc/fstab', DISKS + '\n' + FSTAB)}
    ${FILES.map(([file, text]) => put(file, text)).join('')}
    ${put('/usr/local/bin/user', USER)}
    ${put('/etc/livefs/mnt-plain.yaml', 'files:\n  date: { exec: [date] }')}
    ${service('late', '[Service]\nType=oneshot\nRemainAfterExit=yes\nExecStart=sleep 20\n[Unit]\nDefaultDependencies=no')}
    ${Object.entries(USERS)
      .map(([name, folder]) => service(name, `[Service]\nExecStart=bash /usr/local/bin/user ${folder} ${name}`))
      .join('')}
    systemctl enable ${Object.keys(USERS).join(' ')} livefs@mnt-work`);
  guest.start('systemctl poweroff');
  await guest.ended;
});

t.test('booting', async (t) => {
  await boot(true);
  t.equal(await sh('cat /run/{app,live,shop}.found | xargs'), 'fuse fuse fuse', 'services start after their mounts');
  t.equal(await sh('kinds /run/stats; curl -s 127.0.0.1:9464/healthz'), 'fuse.livefs\nok');
  t.equal(await sh('kinds /srv/shop'), 'ext4 fuse.livefs', 'a partition of its own that comes late lies under livefs');
  t.equal(await sh('cat /mnt/work/last.json'), 'first', 'a source that comes late is waited for');
  t.equal(
    await sh('systemctl --failed --plain --no-legend | cut -d " " -f 1; systemctl is-active local-fs.target'),
    'mnt-broken.mount\nactive',
    'a mount that fails does not stop the boot',
  );
  t.notMatch(await sh('journalctl -b'), /ordering cycle|Unknown key/i);
});

t.test('x-systemd.automount', async (t) => {
  t.equal(
    await sh('kinds /mnt/old; timeout 60 cat /mnt/old/last.json; kinds /mnt/old'),
    'autofs\nfirst\nautofs fuse.livefs',
  );
  const groups = await sh('ps -o pgid= -p 1,$(status /mnt/old pid),$(status /mnt/old keeper)');
  t.equal(new Set(groups.split('\n')).size, 3, "its processes leave systemd's group");
  const twice = `for round in 1 2; do timeout 60 cat /mnt/idle/last.json
    till '[ $(systemctl show -P ActiveState mnt-idle.mount) = inactive ]'; done`;
  t.equal(await sh(twice), 'first\nfirst', 'one without a keeper mounts, expires and mounts again');
  t.not((await guest.try('timeout 60 ls /srv/hidden/')).status, 124, 'under protect, nobody hangs');
  t.match(await sh('journalctl --sync; journalctl -u srv-hidden.mount'), 'an automount hides its files');
});

/** Whether a descriptor from before `action` still writes. */
const outlasts = (folder, action) =>
  sh(`exec 4>> ${folder}/held; : > ${folder}/held; echo before >&4\n${action}\necho after >&4; xargs < ${folder}/held`);

for (const [folder, reload] of [
  ['/srv/shop', 'systemctl reload livefs@srv-shop'],
  ['/mnt/work', 'systemctl reload livefs@mnt-work'],
  ['/srv/app', 'livefs reload /srv/app'],
  ['/mnt/old', 'livefs reload /mnt/old'],
]) {
  t.test(`${folder} carries on`, async (t) => {
    t.equal(await outlasts(folder, reload), 'before after', 'through a reload');
    t.equal(await outlasts(folder, `oom $(status ${folder} pid)`), 'before after', "through the server's OOM kill");
    t.equal(await sh(`status ${folder} restarts`), '2');
  });
}

t.test("the unit's keeper is killed", async (t) => {
  const state = (unit) => sh(`systemctl show -p ActiveState -p NRestarts ${unit} | sort | xargs`);
  // systemd has dealt with a death by the time that it shows no main process.
  const kill = (folder, unit, how) =>
    outlasts(folder, `${how} $(status ${folder} keeper); till '[ $(systemctl show -P MainPID ${unit}) = 0 ]'; sleep 2`);
  t.equal(await kill('/srv/shop', 'livefs@srv-shop', 'oom'), 'before after');
  t.equal(await state('livefs@srv-shop'), 'ActiveState=active NRestarts=0');
  t.equal(await kill('/mnt/work', 'livefs@mnt-work', 'kill -9'), 'before after');
  await sh(
    `kill -9 $(status /mnt/work pid); till '[ "$(status /mnt/work restarts)" = 0 ]'; systemctl start livefs@mnt-work`,
  );
  t.equal(await state('livefs@mnt-work'), 'ActiveState=active NRestarts=1', 'with the server too, it is mounted again');
});

t.test('the unit without a keeper', async (t) => {
  const pid = `sed -n 's/^pid: //p' /mnt/plain/self/status`;
  const first = await sh(`systemctl start livefs@mnt-plain; cat /mnt/plain/date > /dev/null; ${pid}`);
  t.equal(await sh(`! systemctl reload livefs@mnt-plain 2> /dev/null; ${pid}`), first, 'a reload changes nothing');
  t.not(await sh(`oom ${first}; till "${pid} > /dev/null"; ${pid}`), first, 'after an OOM kill it is mounted again');
  const stop =
    'systemctl start livefs@mnt-plain; systemctl stop livefs@mnt-plain; systemctl show -P Result livefs@mnt-plain';
  t.equal(await sh(`${stop}; kinds /mnt/plain || true`), 'success');
  const taken = `echo '{}' > /etc/livefs/run-stats.yaml; ! systemctl start livefs@run-stats 2> /dev/null
    systemctl stop livefs@run-stats; kinds /run/stats; ls /run/stats/host/loadavg`;
  t.equal(await sh(taken), 'fuse.livefs\n/run/stats/host/loadavg', "another's mount is left alone");
});

t.test('shutting down', async (t) => {
  guest.start('systemctl poweroff');
  await guest.ended;
  // The guest's own programs run from the checkout, which so stays busy.
  const trouble = /Unmounted srv\.mount|Failed unmounting (?!opt).*|Waiting for process.*/g;
  t.same(guest.console.match(trouble), ['Unmounted srv.mount']);
  for (const disk of [srv, shop, work])
    t.notMatch(host('dumpe2fs', '-h', disk), 'needs_recovery', 'the disk was unmounted');
  const file = (disk, name) => host('debugfs', '-R', `cat ${name}`, disk);
  for (const [disk, folder] of [
    [srv, '/app'],
    [srv, '/data'],
    [shop, ''],
  ])
    t.equal(file(disk, `${folder}/log`) + file(disk, `${folder}/last.json`), 'started\nstopped\nlast\n', 'last words');
  await boot(false);
  t.equal(
    await sh('journalctl -D /var/log/journal -b -0 -g "timed out|SIGKILL" -q _PID=1 || true'),
    '',
    'nothing hung',
  );
  const log = await sh('journalctl -D /var/log/journal -b -0 -u livefs@srv-shop');
  t.match(log, '"msg":"unmounted"', 'the server that had lost its keeper was stopped in good order');
});

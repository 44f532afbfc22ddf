import t from 'tap';
import { AS_NOBODY, becomeNobody, workspace } from '../support/mount.js';
import { output } from '../support/run.js';

/** A namespace in which the machine's other mounts of livefs are not seen. */
const ALONE = `awk '$3 == "fuse.livefs" { print $2 }' /proc/self/mounts | sort -r | xargs -r umount -l -c -i || true`;

t.test('livefs status tells each mount, its health and its endpoint', async (t) => {
  const w = workspace(t);
  const script = `
    ${ALONE}
    trap 'kill -CONT $pid || true; for m in a src "b c"; do livefs unmount "$m" || true; done' EXIT
    status() { livefs status "$@" 2>&1 && echo "= 0" || echo "= $?"; }
    status
    livefs mount a --metrics 0 --daemon > /dev/null; livefs protect src --daemon; livefs mount 'b c' --daemon
    status; status src/sub --json; status .
    pid=$(sed -n 's/^pid: //p' a/self/status); kill -STOP $pid
    kill -KILL $(sed -n 's/^pid: //p' 'b c/self/status')
    status`;
  const { stdout } = await w.start(['unshare', '-m', 'bash', '-euc', script]).done;
  const [none, all, one, elsewhere, unwell] = stdout
    .replaceAll(w.dir, '')
    .replace(/ +/g, ' ')
    .split(/(?<=^= \d\n)/m);
  t.equal(none, 'livefs is not mounted anywhere\n= 0\n');
  t.match(
    all,
    /^MOUNTPOINT .*\n\/a ok \d+ \d+ \S+ - http:\S+\/metrics\n\/src ok \d+ \d+ \S+ \/src -\n\/b\\x20c ok .*\n= 0\n$/,
  );
  t.match(JSON.parse(one.replace('= 0', '')), [{ mountpoint: '/src', health: 'ok', endpoint: null }]);
  t.match(elsewhere, /not mounted on .*\n= 1/);
  t.match(unwell, /\n\/a stuck - .*\n\/src ok .*\n\/b\\x20c dead - .*\nlivefs: the mount on \/a is stuck.*\n= 1\n$/);
});

t.test("root sees into a user's mount, and another user is told that it is private", async (t) => {
  const w = workspace(t);
  await becomeNobody(w);
  const enter = w.prefix.slice(0, 4);
  w.beforeRemoval.unshift(() => w.sh('livefs unmount mnt'));
  await w.sh('livefs mount mnt --daemon');
  const asUser = AS_NOBODY.map((word) => word.replace('65534', '1000'));
  for (const [wrap, health] of [
    [[], 'ok'],
    [asUser, 'private'],
  ]) {
    const status = `${[...enter, ...wrap].join(' ')} node ${w.entry} status ${w.mnt} --json`;
    t.match(JSON.parse(await output(['sh', '-c', status])), [{ health }]);
  }
});

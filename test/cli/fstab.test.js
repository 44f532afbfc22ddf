import t from 'tap';
import { AS_NOBODY, ROOT, workspace } from '../support/mount.js';

/** Runs a script in a mount namespace where the helper is installed, and `fstab` is both there and in /etc. */
function withFstab(w, fstab, script) {
  w.put('../fstab', fstab);
  w.put('run', '#!/bin/sh\necho ran\n');
  w.put(
    '../script',
    `mkdir -p mnt stats other helpers etc dev pkg; chmod +x src/run; ln -s run src/link; cp fstab etc
    mount --bind ${ROOT} pkg; ln -s $DIR/pkg/mount/mount.livefs helpers; ln -s mount.livefs helpers/umount.fuse.livefs
    mkdir -p /run/mount; mount -t tmpfs tmpfs /run/mount
    mount -t overlay overlay -o lowerdir=$DIR/helpers:$(readlink -f /sbin) /sbin
    mount -t overlay overlay -o lowerdir=$DIR/etc:/etc /etc
    mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
    trap 'for point in $(findmnt -lnt fuse.livefs -o TARGET | grep "^$DIR/"); do livefs unmount $point; done' EXIT
    ${script}`,
  );
  return w.sh('unshare -m bash -eu script 2>&1', { timeout: 120_000 });
}

t.test("mount's own options take effect, and mount -a can be repeated", async (t) => {
  const w = workspace(t);
  const fstab = `
    ${w.src}/ ${w.mnt}       livefs noexec,nosymfollow,noatime,nodiratime,async,users,_netdev,x-a.b=c 0 0
    none      ${w.dir}/stats livefs allow_other,nofail 0 0
    ${w.src}  ${w.dir}/other livefs driver=fuse-native,noexec 0 0\n`;
  const script = `
    mount --bind src src; mount -o remount,bind,noatime src src
    mount -a -T fstab; mount -a -T fstab
    findmnt -lnt fuse.livefs -o TARGET | grep -c "^$DIR/"; findmnt -no VFS-OPTIONS $MNT
    mnt/run || other/run || cat mnt/link || mount -T fstab $DIR/stats || echo end`;
  t.match((await withFstab(w, fstab, script)).split('\n'), [
    /^3$/,
    'rw,nosuid,nodev,noexec,noatime,nosymfollow',
    /mnt\/run: Permission denied/,
    /other\/run: Permission denied/,
    /Too many levels of symbolic links/,
    /already mounted/,
    'end',
  ]);
});

t.test('a user mounts a line that says user', async (t) => {
  const w = workspace(t);
  const script = `chown nobody mnt; ${AS_NOBODY.join(' ')} sh -c 'mount $MNT; sh mnt/run; mnt/run; umount $MNT && echo end'
    findmnt $MNT || true`;
  t.match(await withFstab(w, `${w.src} ${w.mnt} livefs user,noauto 0 0\n`, script), /^ran\n.*denied\nend\n$/);
});

t.test('no option is dropped in silence', async (t) => {
  const w = workspace(t);
  const script = `
    mount --bind src src; mount -o remount,bind,strictatime src
    for options in bogus sync suid remount; do mount.livefs $SRC mnt -s -f -o $options || true; done
    mount -t livefs -o bogus $SRC mnt || mount -s -t livefs -o bogus=1,noatime,noexec,exec $SRC mnt; mnt/run`;
  t.match((await withFstab(w, '', script)).split('\n'), [
    /ignoring bogus/,
    /ignoring sync/,
    /always nosuid/,
    /unmount it, and mount it again/,
    /no option bogus; drop it/,
    /for noatime to take effect, set it on .*src$/,
    /ignoring bogus=1/,
    'ran',
  ]);
});

t.test('umount returns once the source is free, and otherwise acts as on any filesystem', async (t) => {
  const w = workspace(t);
  // A server with this takes half a second to end.
  w.put('../slow.cjs', `process.on('exit', () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500));`);
  const script = `
    mkdir disk; mount -t tmpfs tmpfs disk; mkdir disk/d; echo old > disk/d/f
    mount -t livefs -o restart $DIR/disk/d $MNT
    mount --bind mnt other; umount $DIR/other; cat mnt/f
    (cd mnt; umount $MNT || echo "status $?")
    head -c 20M /dev/zero > mnt/f; umount $MNT; wc -c < disk/d/f; umount disk

    mount -t tmpfs tmpfs disk
    NODE_OPTIONS="-r $DIR/slow.cjs" livefs protect disk --no-restart 2> /dev/null &
    until grep -q "$DIR/disk " /run/mount/utab; do sleep 0.01; done
    umount $DIR/disk; umount $DIR/disk

    mount -t livefs $SRC $MNT; exec 3< mnt/run; umount -l $MNT; tail -1 <&3; exec 3<&-
    livefs mount stats --daemon; pid=$(awk '/^pid/ { print $2 }' stats/self/status)
    kill -STOP $pid; umount -f $DIR/stats; kill -CONT $pid
    findmnt -lno TARGET | grep -c -e $DIR/disk -e $DIR/stats -e $MNT || wc -c < /run/mount/utab`;
  t.match((await withFstab(w, '', script)).split('\n'), [
    'old',
    /target is busy/,
    'status 32',
    String(20 << 20),
    'echo ran',
    /^0$/,
    /^0$/,
  ]);
});

t.test('a kernel that ignores nosymfollow gets no mount', async (t) => {
  const w = workspace(t);
  w.put(
    '../old.c',
    `#include <sys/syscall.h>
    long syscall(long, ...);
    int mount(char *from, char *to, char *type, unsigned long flags, char *data) {
      return syscall(SYS_mount, from, to, type, flags & ~256, data);
    }`,
  );
  const script = `cc -shared -fPIC old.c -o old.so
    LD_PRELOAD=$DIR/old.so mount.livefs $SRC $MNT -o nosymfollow || findmnt $MNT || echo none`;
  t.match(await withFstab(w, '', script), /in spite of nosymfollow; drop it, or use Linux 5.10 or later\nnone\n$/);
});

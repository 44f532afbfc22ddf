#!/bin/bash
# Builds one part of a guest from Debian's packages, by the mirror that this machine uses, or $MIRROR.
#
#   build.sh root ARCH FILE                  the system, as an ext4 image
#   build.sh kernel ARCH DIR                 DIR/kernel and DIR/initrd
#   build.sh modules ARCH FILE               this checkout's node_modules, as an ext4 image
#   build.sh checkout FILE                   its build, tests and manual, as an ext4 image
set -euo pipefail
here=$(dirname "$(readlink -f "$0")")
# The first suite whose Node is recent enough.
SUITE=trixie
PATH=$PATH:/usr/sbin:/sbin
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
tree=$work/tree

bootstrap() {
  local mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
  [ -n "$mirror" ] || { echo 'apt knows no Debian mirror: run apt-get update, or set MIRROR.' >&2; exit 1; }
  mmdebstrap --quiet --mode=root --architectures="$1" --variant="$3" --include="$4" \
    --dpkgopt='path-exclude=/usr/share/'{doc,man,locale}'/*' "$2" "$tree" "deb $mirror $2 main"
}

pack() {
  mke2fs -q -t ext4 -d "$tree" "$1.part" "$(($(du -sm "$tree" | cut -f1) * 5 / 4 + 300))M" > /dev/null
  mv "$1.part" "$1"
}

root() {
  if [ "$1" = amd64 ]; then
    bootstrap amd64 $SUITE apt 'acl attr bindfs bzip2 curl dbus e2fsprogs fuse3 gcc git inotify-tools iproute2 libc6-dev
      libfuse2t64 logrotate make nano nodejs npm patch perl procps python3 rsync sqlite3 strace sudo systemd-sysv tmux udev
      unzip vim-tiny wget xz-utils zip zstd'
  else
    # Another processor's install scripts cannot run here, so its packages are only unpacked.
    bootstrap "$1" $SUITE extract 'base-files base-passwd bash coreutils dash diffutils findutils fuse3 grep iproute2 libc-bin
      mawk mount nodejs procps python3 sed sqlite3 util-linux'
    ln -s mawk "$tree/usr/bin/awk"
    cp "$tree/usr/share/base-passwd/passwd.master" "$tree/etc/passwd"
    cp "$tree/usr/share/base-passwd/group.master" "$tree/etc/group"
  fi
  echo guest > "$tree/etc/hostname"
  echo '127.0.0.1 localhost guest' > "$tree/etc/hosts"
  mkdir -p "$tree/opt/livefs"
  pack "$2"
}

kernel() {
  case $1 in
    amd64) bootstrap amd64 bookworm extract 'busybox-static linux-image-amd64' ;; # Linux 6.1
    arm64) bootstrap arm64 $SUITE extract 'busybox-static linux-image-arm64-16k' ;; # with pages of 16 KiB
  esac
  [ -d "$tree/lib/modules" ] || ln -sfT usr/lib "$tree/lib"
  local version initrd=$work/initrd module file
  version=$(ls "$tree/lib/modules")
  depmod -b "$tree" "$version"
  mkdir -p "$2" "$initrd"/{bin,dev,proc,root,modules}
  cp "$(find "$tree/bin/" "$tree/usr/bin/" -name busybox -print -quit 2> /dev/null)" "$initrd/bin/busybox"
  cp "$here/init" "$initrd/init"
  # Each module is listed with those that it needs, in the order in which they load.
  for module in virtio_pci virtio_blk virtio_console crc32c_generic ext4 fuse autofs4 overlay loop xfs btrfs \
    sha512_generic ecb xts cts; do
    for file in $(modprobe -d "$tree" -S "$version" --show-depends $module 2> /dev/null | awk '$1 == "insmod" { print $2 }'); do
      xz -dcf "$file" > "$initrd/modules/$(basename "$file" .xz)"
      basename "$file" .xz
    done > "$initrd/modules/$module"
  done
  (cd "$initrd" && find . | cpio --quiet -o -H newc) > "$2/initrd"
  cp "$tree/boot/vmlinuz-$version" "$2/kernel"
}

modules() {
  mkdir "$work/project"
  cp "$here"/../../package{,-lock}.json "$work/project"
  (cd "$work/project" && npm ci --silent --prefer-offline --no-audit --ignore-scripts --cpu="${1/amd64/x64}")
  mv "$work/project/node_modules" "$tree"
  pack "$2"
}

checkout() {
  mkdir -p "$tree/node_modules"
  tar -C "$here/../.." -c --exclude={test/vm/images,node_modules} package.json README.md dist docs examples mount test |
    tar -C "$tree" -x
  pack "$1"
}

"$@"

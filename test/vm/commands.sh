#!/bin/bash
# Runs in the guest, as its init or as a service. Each line from the host is a script in base64. The host gets what
# it prints, and then its status. The script has the host's port as descriptor 3.
export PATH=/usr/local/bin:/usr/bin:/usr/sbin HOME=/root LC_ALL=C.UTF-8
if [ $$ = 1 ]; then
  mount -t proc proc /proc
  mount -t sysfs sys /sys
  mount -t fusectl fusectl /sys/fs/fuse/connections
  mkdir /dev/pts /dev/shm
  mount -t devpts devpts /dev/pts
  mount -t tmpfs tmpfs /dev/shm
  mount -t tmpfs tmpfs /run
  ln -s /proc/self/fd /dev/fd
  ln -s fd/0 /dev/stdin
  ln -s fd/1 /dev/stdout
  ln -s fd/2 /dev/stderr
  ip link set lo up
fi
until [ -e /dev/vport*p1 ]; do sleep 0.1; done
exec 3<> /dev/vport*p1
echo '@status 0' >&3
while read -r script <&3; do
  # A daemon that the script starts would keep a pipe open.
  bash -eu -o pipefail -c "$(base64 -d <<< "$script")" < /dev/null &> /run/output
  status=$?
  cat /run/output >&3
  rm /run/output
  printf '\n@status %s\n' $status >&3
done

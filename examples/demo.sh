#!/bin/sh
# What `make demo` runs: a mount over sample data, until Ctrl-C.
set -eu
entry=$(cd "$(dirname "$0")/.." && pwd)/dist/entry.cjs
top=$(mktemp -d "${TMPDIR:-/tmp}/livefs-demo.XXXXXX")
live=$top/live

finish() {
  trap '' INT TERM HUP
  trap - EXIT
  cd /
  if [ ! -d "$live" ] || node "$entry" unmount "$live" || rmdir "$live"; then rm -rf "$top"; fi
  echo 'Unmounted.'
}
trap finish EXIT
trap 'exit 0' INT TERM HUP

show() {
  printf '\n$ %s\n' "$1"
  sh -c "$1"
}

mkdir "$top/data"
seq 1000000 | sed 's/^/request /' > "$top/data/app.log"
printf 'pear\napple\nfig\n' > "$top/data/fruit.txt"
url=$(node "$entry" mount "$live" --source "$top/data" --metrics 0 --daemon)
cd "$live"
echo "$top/data is mounted on $live"

show 'cat .livefs/host/loadavg'
show 'cat app.log@line/999999'
show 'sort fruit.txt > fruit.txt; cat fruit.txt'
show 'echo 21.5 > .livefs/values/temperature,room=kitchen'
printf '\nA scrape of %s has:\n' "$url"
node -e 'fetch(process.argv[1]).then((answer) => answer.text()).then(console.log)' "$url" | grep '^temperature'

cat <<END

Try these in another terminal:
  cd $live
  cat app.log@follow &  echo hello >> app.log
  echo banana > fruit.txt@line/2
  cat .livefs/self/ops
  node $entry top $live

Press Ctrl-C to unmount.
END
while sleep 1; do :; done

#!/bin/sh
# What `make demo` runs: a protected folder of sample data, until Ctrl-C.
set -eu
entry=$(cd "$(dirname "$0")/.." && pwd)/dist/entry.cjs
top=$(mktemp -d "${TMPDIR:-/tmp}/livefs-demo.XXXXXX")
live=$top/app

livefs() { node "$entry" "$@"; }

finish() {
  trap '' INT TERM HUP
  trap - EXIT
  cd /
  livefs unmount "$live" 2> /dev/null || true
  # A folder can be renamed only when nothing is mounted on it.
  if [ ! -d "$live" ] || mv "$live" "$top/done"; then rm -rf "$top"; fi
  echo 'Unmounted.'
}
trap finish EXIT
trap 'exit 0' INT TERM HUP

show() {
  printf '\n$ %s\n' "$1"
  eval "$1"
}

mkdir "$live"
seq 1000000 | sed 's/^/request /' > "$live/app.log"
printf 'pear\napple\nfig\n' > "$live/fruit.txt"
if [ "$(uname)" = Linux ]; then
  printf '$ livefs protect %s --metrics 0 --daemon\n' "$live"
  url=$(livefs protect "$live" --metrics 0 --daemon)
  cd "$live"
  show 'echo oops > fruit.txt; livefs history fruit.txt'
  show 'livefs undo fruit.txt; cat fruit.txt'
else
  # Only Linux can protect a folder where it stands.
  mv "$live" "$top/data"
  url=$(livefs mount "$live" --source "$top/data" --metrics 0 --daemon)
  cd "$live"
fi

show 'cat .livefs/host/loadavg'
show 'echo 21.5 > .livefs/values/temperature,room=kitchen'
printf '\nA scrape of %s has:\n' "$url"
node -e 'fetch(process.argv[1]).then((answer) => answer.text()).then(console.log)' "$url" | grep '^temperature'
show 'cat app.log@line/999999'

cat <<END

Try these in another terminal:
  cd $live
  cat app.log@follow &  echo hello >> app.log
  echo banana > fruit.txt@line/2
  ls -l fruit.txt@history/
  cat .livefs/self/ops
  node $entry top $live

Press Ctrl-C to unmount.
END
while sleep 1; do :; done

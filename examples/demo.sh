#!/bin/sh
# What `make demo` runs: a small service of two workers in a protected folder, until Ctrl-C.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
entry=$root/dist/entry.cjs
top=$(mktemp -d "${TMPDIR:-/tmp}/livefs-demo.XXXXXX")
live=$top/app
workers=''

livefs() { node "$entry" "$@"; }

finish() {
  trap '' INT TERM HUP
  trap - EXIT
  cd /
  # shellcheck disable=SC2086
  [ -z "$workers" ] || kill $workers 2> /dev/null || true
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

# Runs a check until it holds, for 30 s at most.
await() {
  tries=300
  until eval "$1" > /dev/null 2>&1; do
    tries=$((tries - 1))
    [ "$tries" -gt 0 ] || { echo "Gave up waiting for: $1" >&2; exit 1; }
    sleep 0.1
  done
}

get() { node -e 'fetch(process.argv[1]).then((answer) => answer.text()).then(console.log)' "$1"; }

mkdir "$live"
seq 1000000 | sed 's/^/request /' > "$live/app.log"
printf 'pear\napple\nfig\n' > "$live/fruit.txt"
if [ "$(uname)" = Linux ]; then
  printf '$ livefs protect %s --metrics 0 --sample 2s --daemon\n' "$live"
  url=$(livefs protect "$live" --metrics 0 --sample 2s --daemon)
else
  # Only Linux can protect a folder where it stands.
  mv "$live" "$top/data"
  url=$(livefs mount "$live" --source "$top/data" --metrics 0 --sample 2s --daemon)
fi
cd /
for n in 1 2; do
  INSTANCE=$n PORT=0 TRAFFIC=20 node "$root/examples/shop.js" "$live" > "$top/worker$n" &
  workers="$workers $!"
done
for n in 1 2; do await "grep orders '$top/worker$n'"; done
report=$(sed 's/^orders: \(.*\)orders, state.*/\1report/' "$top/worker2")
cd "$live/.livefs"
await 'grep order shop/2/events'

printf '\nTwo workers of examples/shop.js have attached. In %s:\n' "$PWD"
show 'cat shop/1/queue/depth'
show 'echo debug > shop/log-level; cat shop/log-level'
printf '\nA scrape of %s has:\n' "$url"
get "$url" | grep -E '^shop_(orders|queue)'
printf '\nWorker 2 is asked for a report, which blocks its event loop.\n'
get "$report?seconds=2" > /dev/null &
await 'grep buildReport shop/2/stack'
show 'head -2 shop/2/stack'
wait $!

cd "$live"
printf '\nThe folder itself has a safety net. In %s:\n' "$PWD"
if [ "$(uname)" = Linux ]; then
  show 'echo oops > fruit.txt; livefs history fruit.txt'
  show 'livefs undo fruit.txt; cat fruit.txt'
fi
printf '\nAny program can read and publish stats, and reach a line of a large file.\n'
show 'cat .livefs/host/loadavg'
show 'echo 21.5 > .livefs/values/temperature,room=kitchen; cat .livefs/series/temperature'
show 'cat app.log@line/999999'

cat <<END

Try these in another terminal:
  node $entry top $live
  cd $live/.livefs
  cat series/shop_queue_depth@past/1m
  cat shop/1/queue/depth@follow
  curl '$report?seconds=5' & cat shop/2/profile/3s
  cat self/programs
  echo banana > ../fruit.txt@line/2; ls -l ../fruit.txt@history/

Press Ctrl-C to unmount.
END
while sleep 1; do :; done

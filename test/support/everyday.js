// Everyday jobs, as bash scripts. Each starts in a folder of its own, where `f` and `out` exist already.
// A job prints what a person would look at, and nothing that depends on time, pids or the folder's path.

export const PRELUDE = `
set -e -o pipefail; exec 2>&1; trap 'kill -9 $(jobs -p) 2> /dev/null || true' EXIT
till() { for _ in $(seq 2000); do if eval "$1"; then return; fi; sleep 0.01; done; echo "never: $1"; exit 1; }
inode() { stat -c %i "$1"; }
kept() { [ "$(inode "$1")" = "$2" ] && echo "same inode" || echo "new inode"; }
stop() { kill -"$1" $2; { wait $2; } 2> /dev/null && echo "ended" || echo "ended with $?"; }
export GIT_{AUTHOR,COMMITTER}_{NAME=t,EMAIL=t@example.com,DATE=2020-01-01T00:00Z} PYTHONDONTWRITEBYTECODE=1
printf 'pear\\napple\\nfig\\n' > f; echo old > out; was=$(inode f)
`;

/** What a job leaves behind. */
export const SURVEY = `
find . -mindepth 1 -name .git -prune -o -type d -printf '%p/ %m\\n' -o -printf '%p %y %m %u %n %s %l\\n' | sort
find . -name .git -prune -o -type f -print0 | sort -z | xargs -0r cksum
`;

const python = (script) => `/usr/bin/python3 -c '${script.replace(/\n {4}/g, '\n')}'`;
/** A shell gives its background jobs a deaf ear for SIGINT and SIGQUIT. */
const service = (
  signal,
) => `ulimit -c 0; env --default-signal sh -c 'echo one; echo two >&2; exec sleep 99' > out 2>&1 &
  till 'grep -q two out && [ $(cat /proc/$!/comm) = sleep ]'; cat out; stop ${signal} $!; cat out`;
const vim = (settings) =>
  `ln f twin; vim.tiny -u NONE -N -es -c 'set ${settings}' -c %s/a/A/ -c w -c 1d -c wq f; cat f twin`;
const watching = (target, action) => `log=$(mktemp -p "$SPARE"); touch end
  inotifywait -m -e modify,close_write,create,delete,move,delete_self --format '%e %w%f' ${target} end > $log 2>&1 &
  till 'grep -q established $log'; ${action}; rm end; till 'grep -q DELETE_SELF.end $log'; stop TERM $!; grep -v end$ $log | uniq`;
const following = (flag) => `log=$(mktemp -p "$SPARE"); tail ${flag} -s 0.05 f > $log 2> /dev/null &
  till 'grep -q fig $log'; echo more >> f; till 'grep -q more $log'`;

export const JOBS = {
  ...Object.fromEntries(
    ['TERM', 'INT', 'HUP', 'QUIT', 'KILL', 'SEGV'].map((signal) => [
      `a service stopped by SIG${signal}`,
      service(signal),
    ]),
  ),
  'nohup, with a hangup first': `nohup sh -c 'echo up; exec sleep 99' > out 2>&1 < /dev/null &
    till 'grep -q up out'; kill -HUP $!; stop TERM $!; cat out`,
  'a service that cleans up on SIGTERM': `sh -c 'trap "echo bye; exit" TERM; echo up; while sleep 0.02; do :; done' > out &
    till 'grep -q up out'; stop TERM $!; cat out`,
  'a daemon with a pid file': `echo 0 > pid; setsid sh -c 'exec 9> pid; flock 9; echo $$ >&9; exec sleep 99' &
    till '[ "$(cat pid)" = $! ]'; flock -n pid true || echo running; stop TERM $!; flock -n pid echo free; rm pid`,
  'a pipeline that dies of SIGPIPE': `{ yes | head -2; echo done; } > out || true; cat out`,
  'a redirect over its own input': `sort f > f; wc -c f; kept f $was`,
  'stdout and stderr opened apart': `sh -c 'echo a long first line; echo short >&2' > out 2> out; cat out`,
  noclobber: `set -C; (echo x > f) 2> /dev/null || echo refused; echo y >| f; cat f; kept f $was`,
  tee: `mkfifo feed; tee out f < feed > /dev/null & exec 3> feed
    echo live >&3; till 'grep -q live f'; cat out; stop KILL $!; cat f; kept f $was`,
  'tee -a, four at once': `for n in 1 2 3 4; do seq 50 | tee -a out > /dev/null & done; wait; sort -o out out; uniq -c out | tail -2`,
  script: `script -qec 'echo typed' out > /dev/null < /dev/null; grep -a ^typed out; rm out`,
  'tail -f across a truncation': `${following('-f')}; echo 1 > f; till 'grep -q 1 $log'; stop TERM $!; cat $log`,
  'tail -F across a rotation': `${following('-F')}; mv f f.1; echo next > f; till 'grep -q next $log'; stop TERM $!; cat $log`,
  'a reader that is open during an overwrite': `exec 3< f; echo new > f; cat <&3`,
  'a watcher of a file': watching('f', 'echo 1 > f; echo 2 >> f; truncate -s 1 f'),
  'a watcher of a folder': watching('.', 'echo 1 > f; echo 2 > new; mv new out; mkdir d; rm f'),
  "Node's fs.watch": `node -e 'const fs = require("fs");
    const watcher = fs.watch("f", () => fs.readFileSync("f", "utf8") === "new" && (console.log("reloaded"), watcher.close()));
    fs.writeFileSync("f", "new")'; kept f $was`,
  make: `printf 'out: f\\n\\tsort f > $@\\n' > Makefile; touch -d 2001-01-01 out; make -s; make -q && echo fresh
    touch -d 2002-01-01 out; echo kiwi >> f; make -q || echo stale; make -s; cat out`,
  'make, with a step that fails': `printf '.DELETE_ON_ERROR:\\nout: f\\n\\techo half > $@; false\\n' > Makefile
    touch -d 2001-01-01 out; make --no-print-directory || ls`,
  'a compiler, over a program that has run': `for word in one two; do
    echo "int puts(const char *); int main() { puts(\\"$word\\"); }" > p.c; cc p.c -o p; ./p; done; rm p`,
  'a running program cannot be overwritten, only replaced': `cp /bin/sleep p; ./p 99 & till '[ $(cat /proc/$!/comm) = p ]'
    cp /bin/true p || true; install /bin/true p; ./p; stop TERM $!`,
  "Python's logging, killed": `${python(`import logging, time
    logging.basicConfig(filename="out", filemode="w", format="%(message)s"); logging.error("started"); time.sleep(99)`)} &
    till 'grep -q started out'; stop KILL $!; cat out`,
  "Python's rotating logs": python(`import logging.handlers as h, logging
    log = logging.getLogger(); log.addHandler(h.RotatingFileHandler("out", maxBytes=40, backupCount=3))
    for n in range(30): log.error("line %d", n)
    print(open("out.2").read())`),
  "Python's ways to save": `${python(`import fileinput, json, os, pathlib, shutil, tempfile
    json.dump({"a": 1}, open("out", "w")); print(pathlib.Path("out").read_text())
    with open("f", "r+") as f: text = f.read(); f.seek(0); f.write(text[5:]); f.truncate()
    for line in fileinput.input("f", inplace=True): print(line.upper(), end="")
    with tempfile.NamedTemporaryFile("w", dir=".", delete=False) as t: t.write("whole")
    os.replace(t.name, "out"); shutil.copy2("f", "copy")
    with tempfile.TemporaryFile(dir=".") as t: t.write(b"x"); t.seek(0); print(t.read(), os.fstat(t.fileno()).st_nlink)`)}; cat f`,
  'a shared map': python(`import mmap
    f = open("f", "r+b"); m = mmap.mmap(f.fileno(), 0); m[:4] = b"PEAR"; m.flush(); print(open("f").read())
    open("f", "w").write("a new text, longer"); print(m[:5])`),
  'a socket and a named pipe': `mkfifo pipe; echo piped > pipe & cat pipe; wait; ${python(`import socket
    s = socket.socket(socket.AF_UNIX); s.bind("sock"); s.listen(); c = socket.socket(socket.AF_UNIX); c.connect("sock")
    c.send(b"hello"); print(s.accept()[0].recv(9))`)}`,
  'vim, writing in place': `${vim('backupcopy=yes')}; kept f $was`,
  'vim, moving the file aside': vim('backupcopy=no'),
  nano: `tmux() { command tmux -S "$SPARE/tmux$$" "$@"; }; tmux -f /dev/null new -d 'nano -I f'
    till 'tmux capture-pane -p | grep -q pear'; tmux send-keys 'a ' C-o Enter C-x; till '! tmux has 2> /dev/null'; cat f; kept f $was`,
  'sed -i and perl -i': `chmod 640 f; exec 3< f; sed -i.bak s/pear/plum/ f; perl -pi -e s/fig/date/ f; cat f - <&3`,
  'diff and patch': `sed s/apple/lime/ f > g; diff -u f g | patch -b f || true; cmp f g; cat f.orig`,
  'cp, mv and links': `ln f hard; ln -s f soft; cp out soft; cat hard; kept f $was; cp -a f g; mv -b g out; cp --reflink=auto out f; cat out~`,
  'dd, truncate and fallocate': `dd if=/dev/zero of=out bs=1k count=3 status=none; printf X | dd of=f bs=1 seek=2 conv=notrunc status=none
    truncate -s 1M out; fallocate -l 64k room; truncate -s 6 f; cat f; kept f $was`,
  'sort -o, split and shred': `sort -o f f; split -l 1 f part; shred -u out; cat f; kept f $was`,
  'owners, modes, attributes and ACLs': `chown nobody f; chmod 604 f; setfattr -n user.a -v b f; setfacl -m u:daemon:r f
    echo new > f; getfattr -d f; getfacl f; touch -d @1.5 f; stat -c %.9Y f`,
  'another user': `chmod 1777 .; chmod 666 out; setpriv --reuid=65534 --regid=65534 --clear-groups sh -c '
    echo mine > out; echo own > own; echo no > f || rm -f f || cat f'`,
  'logrotate, both ways': `printf '%s { rotate 2\\n%s\\n}\\n' "$PWD/f" copytruncate "$PWD/out" 'create 600' | sed 's/{ /{\\n/' > rules
    exec 3>> f 4>> out; logrotate -f -s /dev/null rules; echo after | tee /dev/fd/5 5> /dev/null >&3; echo after >&4; rm rules; tail f* out*`,
  'git: branches, a merge and a stash': `git init -qb main; git add .; git commit -qm one; git switch -qc side; echo kiwi >> f; git commit -qam two
    git switch -q main; echo new > out; git stash -q; git merge -q side; git stash pop -q; git status -s; git log --format=%H`,
  'git: clone, gc and reset': `git init -qb main; git add .; git commit -qm one; git gc -q; git clone -q . copy
    echo oops > f; git reset -q --hard; git fsck; git -C copy status -s; cat f`,
  'sqlite3, with a journal': `sqlite3 db 'create table t(n); begin; insert into t values (1); rollback; insert into t values (2); vacuum;
    pragma journal_mode=truncate; insert into t values (3); select * from t' '.backup copy'; sqlite3 copy 'pragma integrity_check'; rm db* copy`,
  'sqlite3, with writers in WAL mode': `sqlite3 db 'pragma journal_mode=wal; create table t(n)'
    for n in 1 2 3; do yes "insert into t values ($n);" | head -10 | sqlite3 -cmd '.timeout 20000' db & done; wait
    sqlite3 db 'select count(*), sum(n) from t; pragma integrity_check'; rm db*`,
  tar: `mkdir d; cp f d; ln d/f d/hard; ln -s f d/soft; truncate -s 1M d/sparse; tar -cSzf out d; echo oops > d/f
    tar -xf out --overwrite; tar -df out; rm out; cat d/hard`,
  zip: `zip -q a.zip f out; echo new > out; zip -q a.zip out; echo oops > f; unzip -qo a.zip; rm a.zip; cat f out`,
  compressors: `for tool in gzip xz bzip2 'zstd -q --rm'; do $tool f; $tool -d f.*; done; gzip -nc f > out; zcat out`,
  rsync: `mkdir a; cp f out a; ln a/f a/hard; rsync -aH a/ b; echo more >> a/f; rm a/out; rsync -aH --inplace --delete a/ b; diff -r a b; cat b/hard`,
  'curl, resumed': `curl -s -r 0-999 -o out $WEB/file; wc -c out; curl -s -C - -o out $WEB/file; wc -c out`,
  'a download that is killed': `curl -sN -o out $WEB/stalls & till '[ $(wc -c < out) = 1000 ]'; stop KILL $!; wc -c out`,
  wget: `wget -qO f $WEB/file; kept f $was; head -c 100 f > file; wget -qc $WEB/file; cmp f file`,
  'flock around a counter': `echo 0 > out; for n in $(seq 8); do flock out sh -c 'echo $(($(cat out) + 1)) > out' & done; wait; cat out`,
  'a file that is removed while open': `exec 3<> f; rm f; echo x >&3; cat <&3; stat -L -c '%h %s' /dev/fd/3; ls -A`,
};

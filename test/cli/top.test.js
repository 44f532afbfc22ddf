import t from 'tap';
import { mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';

t.test('livefs top', async (t) => {
  const w = await mounted(t);
  await w.sh(
    `cd .livefs; for i in $(seq 40); do echo $i > values/v$i; done; echo 1 > "values/a,x=$(printf '\\033[31m\\a')日本語$(seq -s '' 60)"`,
  );
  w.bg(`exec 3> held; flock 3; while sleep 0.05; do echo $RANDOM > .livefs/values/b; done`);
  const tmux = (command) => w.sh(`tmux -u -S $DIR/tmux -f /dev/null ${command}`, { cwd: w.dir });
  w.beforeRemoval.unshift(() => tmux('kill-server || true'));
  const screen = async (pattern, flags = '') =>
    eventually(
      async () => ((text) => pattern.test(text) && text)(await tmux(`capture-pane -p ${flags}`)),
      String(pattern),
    );

  await tmux(
    `new-session -d -x 80 -y 24 'livefs top $MNT --interval 100ms; echo ended $?; NO_COLOR=1 sh -c "read x; livefs top $MNT"'`,
  );
  const lines = (await screen(/^b .*[▂-█]/m)).trimEnd().split('\n');
  t.equal(lines.length, 24);
  t.match(lines[0], /^livefs .* q quits$/, 'nothing has scrolled or wrapped');
  t.match(lines.join('\n'), /^VALUES \(\d+ of 42\)[^]*^OPERATIONS[^]*^HOT FILES[^]*^LOCKS.*\nheld +flock +held/m);
  t.match(lines.join('\n'), /^a\{x="\\x1b\[31m\\x07日本語\d+… +1 /m, 'control characters are text');
  t.ok((await tmux('capture-pane -p -e')).includes('\x1b['), 'it has colour');

  await tmux('resize-window -x 120 -y 40');
  t.equal((await screen(/^VALUES.{105,}TREND$/m)).trimEnd().split('\n').length, 40, 'it follows a resize');
  await tmux('resize-window -x 30 -y 8');
  t.match(await screen(/^VALUES.{21}NOW$/m), /^livefs /);
  await tmux('resize-window -x 80 -y 24 \\; send-keys q');
  t.notMatch(await screen(/ended 0/), 'VALUES', 'q restores the screen');
  await tmux('send-keys Enter');
  t.notMatch(await screen(/LOCKS/, '-e'), '\x1b', 'NO_COLOR');

  const piped = await w.sh('livefs top $MNT | cat');
  t.match(piped, /^v40 +40$/m);
  t.notMatch(piped.replaceAll('\n', ''), /\p{Cc}/u);
});

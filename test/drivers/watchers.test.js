// Programs that wait for a file to change, and then read it.
import t from 'tap';
import { KERNEL_MODES, mounted } from '../support/mount.js';
import { eventually } from '../support/run.js';

/** Prints the file's content after each event. */
async function watch(w, events, target) {
  const job = w.bg(
    `inotifywait -m -e ${events} --format %e ${target} | while read -r _; do echo "<$(xargs < f)>"; done`,
  );
  await job.shows('established');
  return job;
}

const endsIn = (job, content) =>
  eventually(
    () => job.stdout.endsWith(`<${content}>\n`),
    () => `${content} after ${job.stdout}`,
  );

for (const driver of KERNEL_MODES) {
  for (const [events, target] of [
    ['modify', 'f'],
    ['close_write', 'f'],
    ['modify', '.'],
    ['close_write', '.'],
  ]) {
    t.test(`a watcher of ${target} for ${events} reads each new content, ${driver}`, async (t) => {
      const w = await mounted(t, { driver });
      await w.sh('echo old > f; touch -d @1000 .');
      const watcher = await watch(w, events, target);
      const steps = async () => {
        for (const [command, content] of [
          ['echo 1 > f', '1'],
          ['echo 2 >> f', '1 2'],
          ['{ echo 3; sleep 0.2; } > f', '3'],
          ['echo 4 > f@line/1', '4'],
          ['exec 3< f; flock 3; echo 5 > f', '5'],
          ['livefs rewrite f -- tr 5 6', '6'],
          ['printf 7 1<> f', '7'],
          ['cat f@drain', ''],
          ['echo 8 > f', '8'],
        ]) {
          await w.sh(command);
          await endsIn(watcher, content);
        }
      };
      await steps();
      await w.bg('exec 3< f; echo held; exec sleep 99').shows('held');
      await steps();
      const quiet = 'stat -c "%.9Y %.9Z" $SRC/f';
      t.equal(
        await w.sh(`echo 9 > f@line/1; cat f > /dev/null; a=$(${quiet}); sleep 0.3; [ "$a" = "$(${quiet})" ]; ls -A`),
        'f\n',
      );
    });
  }

  t.test(`a watcher hears of the file's end after a rewrite, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    await w.sh('echo old > f');
    const watcher = w.bg('exec inotifywait -e delete_self f');
    await watcher.shows('established');
    await w.sh('echo new > f; cat f; rm f');
    t.match((await watcher.done).stdout, 'DELETE_SELF');
  });

  t.test(`tail -f goes on after the file is emptied, ${driver}`, async (t) => {
    const w = await mounted(t, { driver });
    await w.sh('echo one | tee f app.log > g');
    for (const file of ['f', 'app.log']) {
      const tail = w.bg(`exec tail -f -s 0.2 ${file}`);
      await tail.shows('one\n');
      await w.sh(`sleep 0.3; : > ${file}; echo two >> ${file}`);
      await tail.shows('one\ntwo\n');
      await w.sh(`echo three >> ${file}`);
      await tail.shows('one\ntwo\nthree\n');
    }
    await w.bg('exec tail -f g').shows('one\n');
    t.equal(
      await w.sh('exec 3< g; : > g; echo two >> g; cat - g <&3'),
      'one\ntwo\n',
      'another reader keeps the old bytes',
    );
  });
}

import fc from 'fast-check';
import t from 'tap';
import { killedWriting, withHistory } from '../support/history.js';

const as = (uid, groups = []) =>
  `setpriv --reuid=${uid} --regid=${uid} ${groups.length > 0 ? `--groups=${groups.join()}` : '--clear-groups'}`;
const [ALICE, BOB] = [as(1001), as(1002, [2000])];
const open = (t) => withHistory(t, { args: ['--allow-other'] });

t.test('a version is for those who could read the file then, and can now', async (t) => {
  const w = await open(t);
  const overwrite = 'echo new > d/f';
  const cases = [
    ['open then and now', overwrite, true],
    ['opened by chmod', `chmod 600 d/f; ${overwrite}; chmod 644 d/f`, false],
    ['closed by chmod', `${overwrite}; chmod 600 d/f`, false],
    ['given to him', `chmod 600 d/f; ${overwrite}; chown 1002 d/f`, false],
    ['taken from him', `chown 1002 d/f; chmod 600 d/f; ${overwrite}; chown 1001 d/f`, false],
    ['by his group then, and as his own now', `chgrp 2000 d/f; chmod 640 d/f; ${overwrite}; chown 1002:0 d/f`, true],
    ['a public file renamed over it', 'chmod 600 d/f; echo new > t; mv t d/f', false],
    ['moved out of a closed folder', `mkdir -m 700 p; mv d p/; echo new > p/d/f; mv p/d .`, false],
    ['its folder opened', `chmod 700 d; ${overwrite}; chmod 755 d`, false],
    ['saved by an editor', 'chmod 600 d/f; mv d/f d/f~; echo new > d/f; rm d/f~', false],
    ['let in by an ACL', `chmod 600 d/f; setfacl -m u:1002:r d/f; ${overwrite}`, true],
    ['kept out by an ACL', `setfacl -m u:1002:- d/f; ${overwrite}; setfacl -b d/f`, false],
    ['unfinished', `chmod 600 d/f; ${killedWriting('d/f', 'echo secret')}; chmod 644 d/f`, false],
  ];
  for (const [index, [name, script, allowed]] of cases.entries()) {
    await w.sh(`mkdir -p ${index}/d; cd ${index}; echo secret > d/f; ${script}; grep -q secret d/f@history/1`);
    const ways = [
      'cat f@history/1',
      'cat f@history/1@line/1',
      'ls f@history | grep -c 1',
      'grep size f@history/index.json',
    ];
    const tries = ways.map((way) => `{ ${way}; } > /dev/null 2>&1 && echo true || echo false`).join('; ');
    t.equal(await w.sh(`cd ${index}/d; ${BOB} sh -c '${tries}'`), `${allowed}\n`.repeat(ways.length), name);
  }
  t.match(await w.try(`${BOB} ls "$SRC/.livefs"`), { stderr: /Permission denied/ });
});

t.test('staying inside the history of a file that is moved away gives nothing', async (t) => {
  const w = await open(t);
  await w.sh('mkdir d; mkdir -m 700 closed; echo 1 > d/f; echo 2 > d/f');
  const waiter = w.start(['sh', '-c', `cd d/f@history; ${BOB} sh -c 'cat 1; read go; cat 1'`], { input: null });
  await waiter.shows('1\n');
  await w.sh('mv d closed/; echo secret > closed/d/f');
  waiter.stdin.end('\n');
  t.match(await waiter.done, { stdout: /^1\n$/, stderr: /Permission denied/ });
});

t.test('undo needs the right to write, and a refused rename makes no version', async (t) => {
  const w = await open(t);
  await w.sh(`mkdir -m 1777 d; ${ALICE} sh -c 'echo 1 > d/f; echo 2 > d/f'`);
  t.match(await w.try(`${BOB} livefs undo d/f`), { status: 1, stderr: /may not write/ });
  t.not((await w.try(`${BOB} sh -c 'echo 3 > d/t; mv d/t d/f'`)).status, 0);
  t.equal(await w.sh(`${ALICE} livefs undo d/f > /dev/null; cat d/f; stat -c %u d/f`), '1\n1001\n');
  t.same(await w.versions('d/f'), ['2\n', '1\n']);
});

t.test('what was allowed then is judged as the kernel judged it', async (t) => {
  const w = await open(t);
  const bits = fc.constantFrom('-', 'r', 'x', 'rx');
  const permissions = fc.record({
    owner: fc.constantFrom('1001:1001', '1002:1001', '1001:2000', '1001:1002'),
    mode: fc.tuple(...Array(3).fill(fc.constantFrom(0, 1, 4, 5, 5))).map((digits) => digits.join('')),
    acl: fc.array(fc.tuple(fc.constantFrom('u:1002', 'u:1001', 'g:2000', 'g:1002', 'm:'), bits), { maxLength: 3 }),
  });
  const apply = (path, { owner, mode, acl }) =>
    [
      `chown ${owner} ${path}`,
      `chmod ${mode} ${path}`,
      ...acl.map((rule) => `setfacl -m ${rule.join(':')} ${path}`),
    ].join('; ');
  const samples = fc.sample(fc.tuple(permissions, permissions), { seed: 13, numRuns: 60 });
  const readable = (name) =>
    w.sh(`${BOB} bash -c 'for n in {0..59}; do { : < $n/${name}; } 2> /dev/null && echo $n; done; true'`);
  await w.sh('bash -e', {
    input: samples
      .map(([folder, file], n) => `mkdir ${n}; echo old > ${n}/f; ${apply(`${n}/f`, file)}; ${apply(n, folder)}`)
      .join('\n'),
  });
  const then = await readable('f');
  await w.sh('for f in */f; do : > $f; done; setfacl -b * */f; chmod 755 * */f');
  t.equal(await readable('f@history/1'), then);
  const count = then.split('\n').length;
  t.ok(count > 8 && count < 52, `${count} of the samples were readable`);
});

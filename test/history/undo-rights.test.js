import t from 'tap';
import { askingHistory, protectedFolder, SHELL } from '../support/history.js';
import { becomeNobody, serve, workspace } from '../support/mount.js';

const as = (uid) => `setpriv --reuid=${uid} --regid=${uid} --clear-groups`;
const [ALICE, BOB] = [as(1001), as(1002)];

t.test('deleted files and other users', async (t) => {
  const w = await protectedFolder(t);
  await w.sh(`
    mkdir -m 777 top; cd top; mkdir -m 700 closed; mkdir -m 711 unlisted; mkdir -m 755 opened locked; mkdir -m 1777 sticky
    mkdir unlisted/hunter; chmod 700 opened
    for f in closed/hunter unlisted/hunter/f opened/hunter locked/hunter; do echo secret > $f; done
    echo secret > private; chmod 600 private; echo secret > acl; setfacl -m u:1002:- acl; echo open > public; chmod 4755 public
    rm -r closed unlisted/hunter opened/hunter locked/hunter private acl public; chmod 755 opened; chmod 700 locked`);

  const listed = JSON.parse(await w.sh(`${BOB} livefs history top --json`)).map(({ path }) => path);
  t.same(listed.sort(), ['top/acl', 'top/closed', 'top/private', 'top/public'], 'only names that he could list');
  const tries = await w.try(`cd top; ${BOB} sh -c '
    cat private@history/1 acl@history/1 opened/hunter@history/1; livefs undo private acl closed/hunter opened/hunter
    livefs undo closed . --since 1h --dry-run; livefs forget . ; cat private acl' 2>&1`);
  t.notMatch(tries.stdout, /secret|(unlisted|locked)\/hunter|hunter would/);
  t.match(tries.stdout, /cannot restore private: you could not read it.*keeps 3 versions of other users/s);
  t.equal(
    await w.sh(`cd top; ${BOB} livefs undo public > /dev/null; stat -c '%u %a' public`),
    '1002 755\n',
    'a copy is his',
  );
  t.equal(await w.sh('cd top; livefs undo private > /dev/null; cat private'), 'secret\n', 'he has dropped nothing');

  await w.sh(`cd top; ${ALICE} sh -c 'echo hers > sticky/f'; ${BOB} rm -f private`);
  t.match(await w.try(`${BOB} rm -f top/sticky/f`), { status: 1 });
  t.same(await w.versions('top/sticky/f'), [], 'a refused deletion makes no version');
  t.equal(
    await w.sh(`cd top; ${BOB} livefs undo private > /dev/null; stat -c '%u %a' private`),
    '0 600\n',
    'he takes back his own rm',
  );
  await w.sh(`cd top; rm sticky/f; chmod 755 sticky`);
  t.match(await w.try(`${ALICE} livefs undo top/sticky/f`), { status: 1, stderr: /may not write/ });
});

t.test('an ordinary user undoes rm -rf', async (t) => {
  const w = askingHistory(workspace(t));
  await becomeNobody(w);
  await serve(w, { args: ['--history', '10M', '--history-deleted', '1h'] });
  await w.sh('mkdir -p d/e; echo a > d/e/a; ln d/e/a d/b; echo c > d/c; chmod 400 d/c; ln -s b d/link');
  const before = await w.sh(`${SHELL} state d; rm -rf d`);
  t.equal(await w.sh(`${SHELL} livefs undo d > /dev/null; state d`), before);
});

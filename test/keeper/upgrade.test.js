// A mount that an earlier release made, and that today's server takes over.
import fs from 'node:fs';
import t from 'tap';
import { ROOT, workspace } from '../support/mount.js';
import { kept, KILLED_AFTER } from '../support/restart.js';
import { sized } from '../support/size.js';

t.setTimeout(sized(1_200_000, 420_000));
t.jobs = 2;

const RELEASE = '159d520';
const WORK = fs.readFileSync(new URL('../support/upgrade.py', import.meta.url), 'utf8').replaceAll('\n', '\n    ');

const built = workspace(t);
if ((await built.try(`git -C ${ROOT} cat-file -e ${RELEASE}^{commit}`)).status !== 0)
  throw new Error(`this test builds commit ${RELEASE}, which this clone lacks; run git fetch --unshallow`);
await built.sh(`
  git -C ${ROOT} archive ${RELEASE} src package.json tsconfig.json | tar -x; PATH=${ROOT}/node_modules/.bin:$PATH
  build() { esbuild "$@" --outdir=dist --outbase=src --platform=node --target=es2023 --log-level=error; }
  build $(find src -name '*.ts') --format=esm
  build src/entry.cts --format=cjs --out-extension:.js=.cjs
  wat2wasm src/views/count.wat -o dist/views/count.wasm`);

const [OLD, NEW] = [built.dir, ROOT];
const install = (from) => `rm -rf $DIR/pkg/dist; cp -r ${from}/dist ${from}/package.json $DIR/pkg`;
const installing = (from) => `subprocess.run('${install(from)}', shell=True, check=True)`;

/** A protected folder whose keeper and first server are those of `release`. */
function protectedBy(t, release, options) {
  const before = async (w) => {
    await w.sh(`mkdir pkg; ln -s ${ROOT}/node_modules pkg; ${install(release)}`);
    w.entry = `${w.dir}/pkg/dist/entry.cjs`;
  };
  const args = ['--atomic', 'staged.*', '--share', 'sole=exclusive', '--metrics', '127.0.0.1:0'];
  return kept(t, { before, args, protect: true, ...options });
}

async function checkLog(t, w) {
  t.equal((await w.report('status')).restarts, 1);
  t.same(
    w.log().filter((line) => !/^(mounted|reloaded|restarted|the server was killed by SIGKILL)$/.test(line)),
    [],
  );
}

const includes = (t, kinds, wanted) =>
  t.same(
    wanted.split(/,\s+/).filter((kind) => !kinds.includes(kind)),
    [],
    `the old server left these kinds of record: ${kinds.join(', ')}`,
  );

const ALWAYS = `addition, answer, append log, aside, bookmark, claim, connection, cursor, devices, drain, edit, explicit rewrite,
  follower, gathered, inode, job, lineage, locks, moved, offsets, open file, own reads, partial change, process, range, read,
  reader bytes, reading view, reads, request, source inode, source node, stage, stage handle, tail, track, tracked reader,
  tracked writer`;

const HAND_OVERS = [
  ['reload', 'kernel', 'dormant inodes'],
  ['crash', 'kernel without passthrough', 'shadow, shadow page'],
  ['reload', 'kernel without passthrough', 'dormant inodes, shadow, shadow page'],
  ['crash', 'kernel', 'file handle'],
];

for (const [how, driver, kinds] of HAND_OVERS.slice(0, sized(4, 2)))
  t.test(`work of every kind goes on after an upgrade by ${how}, ${driver}`, async (t) => {
    const w = await protectedBy(t, OLD, { driver });
    const left = await w.across(`\n    ${WORK}\n    out(across_upgrade(lambda: (${installing(NEW)}, ${how}())))`);
    includes(t, left, `${ALWAYS}, ${kinds}`);
    await checkLog(t, w);
  });

const SEEN = `other_appends('d/f', '1'); read('d/f'); write('d/new', 'new\\n'); other_appends('d/f', '2')`;
/** The records, what comes before, the system call and its file, the step that is cut short, and what that must leave. */
const STEPS = {
  'an append': ['end write', `write('d/f', '1\\n')`, 'write', 'd/f', `write('d/f', '2\\n', 'a')`, '1\n2\n'],
  'an edit': [
    'intent, commit',
    `write('d/f', '1\\n2\\n')`,
    'renameat2',
    'd',
    `write('d/f@line/1', 'x\\n', 'a')`,
    '1\nx\n2\n',
  ],
  'a rename that carries': ['renamed, renamed over', SEEN, 'renameat2', 'd', `os.rename('d/new', 'd/f')`, 'new\n2\n'],
  'a truncation': ['spliced', `write('d/f', '12345')`, 'ftruncate', 'd/f', `os.truncate('d/f', 2)`, '12'],
  'a truncation that carries': ['kept in place', SEEN, 'unlinkat', '.', `os.truncate('d/f', 0)`, '2\n'],
  'a replacement in two steps': [
    'vacancy',
    `${SEEN}; os.rename('d/f', 'd/f.bak')`,
    'renameat2',
    'd',
    `os.rename('d/new', 'd/f')`,
    'new\n2\n',
  ],
};

for (const [name, [kinds, before, call, path, step, content]] of Object.entries(STEPS).slice(0, sized(Infinity, 3)))
  t.test(`${name} that the old server was killed in is made once`, async (t) => {
    const w = await protectedBy(t, OLD);
    const [left, found] = await w.across(`${KILLED_AFTER}\n    ${WORK}
    os.mkdir('d'); write('warm', '1\\n'); write('warm@line/1', '2\\n'); read('warm')
    checkpoint = open_checkpoint(); ${installing(NEW)}; ${before}
    killed_after('${call}', os.path.abspath('${path}'), lambda: ${step})
    out([kinds_in(checkpoint), read('d/f')])`);
    includes(t, left, kinds);
    t.equal(found, content);
    await checkLog(t, w);
  });

if (process.env.THOROUGH)
  t.test("today's keeper leaves an old server alone, though it answers no pings, until that is stopped", async (t) => {
    const w = await protectedBy(t, NEW);
    const found = await w.across(`
    ${installing(OLD)}; reload(); pid = server(); file = open('f', 'ab', 0); end = time.monotonic() + 13
    while time.monotonic() < end: os.statvfs('.')
    kept = server() == pid; ${installing(NEW)}; os.kill(pid, signal.SIGSTOP); file.write(b'after')
    out([kept, read('f'), report('status')['restarts']])`);
    t.same(found, [true, 'after', 2]);
  });

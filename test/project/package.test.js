import fs from 'node:fs';
import t from 'tap';
import { DRIVERS, ROOT, workspace } from '../support/mount.js';
import { sized } from '../support/size.js';

const SLOW = { timeout: 300_000, env: { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS } };
const README_PROGRAM = /^```js\n(.*?)^```/ms.exec(fs.readFileSync(`${ROOT}/README.md`, 'utf8'))[1].replace('9464', '0');

/** A repository with the files of this checkout as they are now, and no build. */
const copyOfCheckout = (w) =>
  w.sh(`
    mkdir repo; git -C ${ROOT} ls-files -z --cached --others --exclude-standard | tar -C ${ROOT} --null --ignore-failed-read -T - -c | tar -C repo -x
    cd repo; git init -q; git add .; git -c user.name=n -c user.email=e commit -qm m`);

/** Installs into an empty folder, where any use of a compiler fails. */
async function install(w, what) {
  await w.sh('for tool in cc gcc g++ c++ clang make; do ln -s /bin/false bin/$tool; done; rm bin/livefs; mkdir app');
  w.cwd = `${w.dir}/app`;
  await w.sh(`echo '{ "type": "module" }' > package.json; npm install --prefer-offline --no-audit ${what}`, SLOW);
}

async function checkInstalled(t, w) {
  w.put('f', 'b\na\n');
  const command = `
    PATH=$PWD/node_modules/.bin:$PATH
    livefs mount $MNT --source $SRC --daemon; sort $MNT/f > $MNT/f; cat $MNT/f@line/2; livefs unmount $MNT`;
  t.equal(await w.sh(command), 'b\n', 'the command');

  const program = `${README_PROGRAM}
    const { readFile } = await import('node:fs/promises');
    process.stdout.write(await readFile('shop/queue/depth'));
    await fs.unmount();`;
  t.equal(await w.sh('cat > main.js; node main.js', { input: program }), '2\n', "the README's program");

  const typed = `${README_PROGRAM}
    // @ts-expect-error: there is no such share mode
    await mount('x', { share: { '*': 'locked' } });`;
  const tsc = `node ${ROOT}/node_modules/typescript/bin/tsc --noEmit --strict --module nodenext --target es2022`;
  t.equal(await w.sh(`cat > typed.ts; ${tsc} typed.ts`, { input: typed }), '', 'its types');
}

t.test('the tarball, with install scripts off', async (t) => {
  const w = workspace(t);
  await copyOfCheckout(w);
  await w.sh(`cd repo; ln -s ${ROOT}/node_modules .; npm pack --pack-destination ..`, SLOW);
  await install(w, '--ignore-scripts ../livefs-*.tgz');
  await checkInstalled(t, w);

  // What npm gives a Mac cannot be run here. But the same packages are installed, and the Linux build of the binding loads.
  const node = DRIVERS['fuse-napi'].node;
  const npm = `${node} "$(readlink -f "$(command -v npm)")" install --prefer-offline --no-audit --ignore-scripts`;
  await w.sh(`rm -r node_modules package-lock.json; ${npm}`, SLOW);
  const chosen = `
    const { loadBinding } = await import('./node_modules/livefs/dist/drivers/fuse-native/load.js');
    console.log(loadBinding('darwin').name, loadBinding('linux').name);`;
  t.equal(await w.sh(`${node} --input-type=module`, { input: chosen }), 'fuse-napi fuse-native\n', 'on Node 22');
  await w.sh('ls node_modules/fuse-napi-macos/prebuilds/darwin-{x64,arm64}/*.node');
});

// Installing from git builds the package once more.
if (sized(true, false))
  t.test('a git URL', async (t) => {
    const w = workspace(t);
    await copyOfCheckout(w);
    await install(w, `git+file://${w.dir}/repo`);
    await checkInstalled(t, w);
  });

t.test('a global install from a git URL stops with the commands that work', async (t) => {
  const w = workspace(t);
  await copyOfCheckout(w);
  Object.assign(w.env, { npm_config_prefix: `${w.dir}/global`, npm_config_prefer_offline: 'true' });
  const url = `git+file://${w.dir}/repo`;
  const { stderr } = await w.try(`npm install --global ${url}`, SLOW);
  const commands = stderr.match(/npm pack git\+URL|npm install --global \S+tgz/g);
  t.equal(commands?.length, 2);
  t.notOk(fs.lstatSync(`${w.dir}/global/bin/livefs`, { throwIfNoEntry: false }), 'nothing is left behind');
  if (sized(false, true)) return;
  await w.sh(commands.join('\n').replace('git+URL', url), SLOW);
  t.match(await w.sh('global/bin/livefs --version'), /^\d/, 'they install it');
});

import fs from 'node:fs';
import path from 'node:path';
import t from 'tap';
import { CAPABILITIES } from '../../dist/drivers/capabilities.js';
import { capabilitiesOn } from '../../dist/drivers/fuse-native/index.js';
import { NAPI_CAPABILITIES } from '../../dist/drivers/fuse-native/napi-binding.js';
import { NATIVE_CAPABILITIES } from '../../dist/drivers/fuse-native/native-binding.js';
import { kernelDriver } from '../../dist/drivers/kernel/index.js';
import { flagOf, OPTIONS } from '../../dist/server/options.js';
import { becomeNobody, ENTRY, mountsUnder, ROOT, workspace } from '../support/mount.js';
import { sized } from '../support/size.js';

const DOCS = fs.readdirSync(path.join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
const PAGES = ['README.md', ...DOCS.map((name) => `docs/${name}`)];
const read = (page) => fs.readFileSync(path.join(ROOT, page), 'utf8');

/** The commands of a page's console blocks, each with the output shown under it. */
function stepsOf(page) {
  const blocks = [...read(page).matchAll(/^```console\n(.*?)^```/gms)].map(([, block]) => block).join('');
  return [...blocks.matchAll(/^\$ (.*\n(?:> .*\n)*)((?:(?!\$ ).*\n)*)/gm)].map(([, command, shown]) => ({
    command: command.replace(/^> /gm, ''),
    shown,
  }));
}

const patternOf = (shown) => new RegExp(`^${shown.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&').replaceAll('…', '.*')}$`);

for (const page of PAGES.filter((each) => read(each).includes('```console'))) {
  for (const user of sized(['root', 'nobody'], page === 'README.md' ? ['root', 'nobody'] : ['root'])) {
    t.test(`the commands in ${page}, as ${user}`, async (t) => {
      const w = workspace(t);
      w.env.HOME = w.dir;
      if (user === 'nobody') await becomeNobody(w);
      // The commands are typed in a clone.
      fs.symlinkSync(path.resolve(w.entry ?? ENTRY, '../../examples'), path.join(w.dir, 'examples'));
      const steps = stepsOf(page);
      const script = steps.map(({ command }) => `${command}printf '\\0%d\\0' $?\n`).join('');
      const { stdout } = await w.try(`exec 2>&1\n${script}`, { timeout: 180_000 });
      const results = stdout.replace(/bash: line \d+:/g, 'bash:').split('\0');
      t.ok(steps.length > 1);
      steps.forEach(({ command, shown }, index) => {
        t.match(results[index * 2], patternOf(shown), command.trim());
        if (shown === '') t.equal(results[index * 2 + 1], '0', 'it succeeds');
      });
      t.same(mountsUnder(w.dir), []);
    });
  }
}

t.test('the table of capabilities is what the drivers declare', async (t) => {
  const columns = [
    kernelDriver.capabilities,
    ...['linux', 'darwin'].flatMap((os) =>
      [NATIVE_CAPABILITIES, NAPI_CAPABILITIES].map((own) => capabilitiesOn(os, own)),
    ),
  ];
  t.same(
    read('docs/drivers.md').match(/^\| `.* (yes|no) \|$/gm),
    Object.entries(CAPABILITIES).map(
      ([name, meaning]) =>
        `| \`${name}\` | ${meaning} | ${columns.map((has) => (has.has(name) ? 'yes' : 'no')).join(' | ')} |`,
    ),
  );
});

t.test('every option is documented', async (t) => {
  const isDocumented = (name) => new RegExp(`\`(--(no-)?)?${flagOf(name)}[ \`:]`).test(read('docs/command.md'));
  t.same(
    Object.keys(OPTIONS).filter((name) => !isDocumented(name)),
    [],
  );
});

t.test('the README lists every page', async (t) => {
  t.same(
    PAGES.slice(1).filter((page) => !read('README.md').includes(`](${page}) |`)),
    [],
  );
});

t.test('every link leads somewhere', async (t) => {
  const anchorOf = (heading) =>
    heading
      .replace(/^#+ /, '')
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  for (const page of PAGES) {
    const broken = [...read(page).matchAll(/\]\(([^)#]*)(?:#([^)]*))?\)/g)].filter(([, file, anchor]) => {
      const target = file ? path.join(path.dirname(page), file) : page;
      if (!fs.existsSync(path.join(ROOT, target))) return true;
      return (
        anchor !== undefined &&
        !read(target)
          .match(/^#+ .*/gm)
          .map(anchorOf)
          .includes(anchor)
      );
    });
    t.same(
      broken.map(([link]) => link),
      [],
      page,
    );
  }
});

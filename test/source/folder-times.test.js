import t from 'tap';
import { mounted } from '../support/mount.js';
import { withShare } from '../support/share.js';

const SCRIPT = `
  def times():
      # The kernel remembers them for just under a second.
      time.sleep(1.1)
      return {folder: (os.stat(folder).st_ctime_ns, os.stat(folder).st_mtime_ns) for folder in FOLDERS}
  FOLDERS = ['.', 'swapped', 'copied', 'edited', 'chmod', 'filled']
  for folder in FOLDERS:
      os.makedirs(folder, exist_ok=True)
      write(f'{folder}/f', 'old\\n')
  os.link('copied/f', 'copied/g')
  before = times()
  for folder in FOLDERS * 2: write('edited/f@line/1' if folder == 'edited' else f'{folder}/f', 'new\\n')
  assert [read(f'{folder}/f') for folder in FOLDERS] == ['new\\n'] * len(FOLDERS)
  os.chmod('chmod', 0o700)
  write('filled/g', '')
  after = times()
  out([folder for folder in FOLDERS if after[folder] != before[folder]])`;

t.jobs = 2;
for (const [name, mount] of Object.entries({
  'a protected folder': (t) => mounted(t, { protect: true, args: ['--atomic', '*'] }),
  'a source with a share in it': async (t) => (await withShare(t, 'share')).w,
}))
  t.test(`a rewrite leaves the ctime of its folder alone, and other changes move it: ${name}`, async (t) => {
    t.same(await (await mount(t)).py(SCRIPT), ['chmod', 'filled']);
  });

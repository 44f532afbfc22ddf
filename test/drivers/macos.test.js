// macOS cannot be run here. These tests check what livefs decides, given the files that a Mac would have.
import t from 'tap';
import { loadBinding } from '../../dist/drivers/fuse-native/load.js';
import { darwinChecks } from '../../dist/server/doctor.js';
import { macFuse } from '../../dist/sys/macfuse.js';
import { settingFlags } from '../../dist/sys/xattr.js';
import { workspace } from '../support/mount.js';

const LIBFUSE3 = { 'usr/local/lib/libfuse3.4.dylib': '' };
const OSXFUSE = { 'Library/Filesystems/osxfuse.fs/Contents/Resources/mount_osxfuse': '' };
const macfuse = (version) => ({
  'Library/Filesystems/macfuse.fs/Contents/Info.plist': `<key>CFBundleShortVersionString</key>\n\t<string>${version}</string>`,
});

t.test('doctor accepts only a FUSE and a Node that a binding can mount with', async (t) => {
  for (const [files, node, failing] of [
    [{}, '22.12.0', ['macFUSE: missing']],
    [macfuse('4.8.3'), '22.12.0', ['macFUSE: 4.8.3, without libfuse 3']],
    [{ ...macfuse('5.3.0'), ...LIBFUSE3 }, '24.1.0', ['macFUSE: 5.3.0']],
    [{ ...macfuse('5.3.1'), ...LIBFUSE3 }, '20.19.0', ['Node for fuse-napi: 20.19.0']],
    [{ ...macfuse('5.3.1'), ...LIBFUSE3 }, '25.0.0', ['Node for fuse-napi: 25.0.0']],
    [{ ...macfuse('5.10.0'), ...LIBFUSE3 }, '24.1.0', []],
    [OSXFUSE, '20.19.0', []],
  ]) {
    const w = workspace(t);
    for (const [name, content] of Object.entries(files)) w.put(name, content);
    const failed = darwinChecks(macFuse(w.src), node).filter(({ ok }) => !ok);
    t.same(
      failed.map(({ name, found }) => `${name}: ${found}`),
      failing,
    );
  }
});

t.test('fuse-native is not chosen without osxfuse', async (t) => {
  const outcome = () => {
    try {
      return loadBinding('darwin').name;
    } catch (error) {
      return error.message;
    }
  };
  t.match(outcome(), /^fuse-napi$|needs osxfuse 3.*install macFUSE 5\.3\.1/);
});

t.test("setxattr drops the flags that only macOS's kernel may use", async (t) => {
  const [CREATE, REPLACE, NOSECURITY, NODEFAULT] = [2, 4, 8, 16];
  t.equal(settingFlags(CREATE | NOSECURITY, 'darwin'), CREATE);
  t.equal(settingFlags(REPLACE | NOSECURITY | NODEFAULT, 'darwin'), REPLACE);
});

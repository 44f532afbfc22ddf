// macFUSE opens a file, truncates it in a call of its own, and passes on no O_APPEND. These are those calls, on Linux.
import fs from 'node:fs';
import t from 'tap';
import { capabilitiesOn } from '../../dist/drivers/fuse-native/index.js';
import { encodeRequest } from '../../dist/history/undo/protocol.js';
import { portableDisk } from '../../dist/sys/portable-disk.js';
import { callerOf, Harness, scratchFolder } from '../support/harness.js';

const { O_WRONLY, O_RDWR } = fs.constants;

t.test('history needs only truncations, renames and unlinks', async (t) => {
  const [source, caller] = [scratchFolder(t), callerOf(0)];
  const driver = { disk: portableDisk, capabilities: capabilitiesOn('darwin', { darwin: [] }) };
  const mount = new Harness(source, { history: '10M', historyDeleted: '1d' }, driver);
  await mount.tree.recover();
  const write = async (file, text, offset, truncates) => {
    const handle = await mount.open(file, O_WRONLY, caller);
    if (truncates) await handle.node.setattr({ size: 0 }, caller, handle);
    await handle.write(Buffer.from(text), offset, { caller, flags: O_WRONLY, paging: false });
    await mount.close(handle, caller);
  };
  const undo = async (path, more) => {
    const handle = await mount.open(
      `.livefs@history/${encodeRequest({ verb: 'undo', path, ...more })}`,
      O_RDWR,
      caller,
    );
    let text = '';
    while (!text.includes('"end"')) text += await handle.read(1 << 16, text.length, { caller });
    handle.release();
    t.notMatch(text, 'failed');
    return fs.readFileSync(`${source}/${path}`, 'utf8');
  };

  fs.writeFileSync(`${source}/f`, 'one');
  await write('f', ' more', 3, false);
  await write('f', 'two', 0, true);
  await mount.write('t', 'three', 'w', caller);
  await mount.tree.root.rename('t', mount.tree.root, 'f', 0, caller);
  await mount.tree.root.unlink('f', caller);
  t.equal(await undo('f', { number: '2' }), 'two');
  t.equal(await undo('f', { number: '3' }), 'one more', 'an append made no version');
  t.equal(await undo('f'), 'two');
  await mount.tree.root.unlink('f', caller);
  t.equal(await undo('f'), 'two');
  await mount.tree.finish();
});

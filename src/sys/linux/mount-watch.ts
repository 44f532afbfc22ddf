/** Hearing that a filesystem was mounted or unmounted in a folder, which inotify does not report. */
import fs from 'node:fs';
import { isWithin } from '../covered.js';
import { bind, check, watchReadable } from '../libc.js';
import { parseLinuxMounts } from '../mounts.js';
import { O_CLOEXEC } from './abi.js';

const epollCreate = bind('int epoll_create1(int)');
const epollControl = bind('int epoll_ctl(int, int, int, const void *)');

const TABLE = '/proc/self/mountinfo';
const [EPOLL_CTL_ADD, EPOLLPRI] = [1, 2];

/** `folder` is a byte string. */
export function watchMounts(folder: string, changed: () => void): { close(): void } {
  const mounts = () =>
    parseLinuxMounts(fs.readFileSync(TABLE, 'latin1'))
      .filter(({ mountpoint }) => isWithin(mountpoint, folder))
      .map(({ id, mountpoint }) => `${id} ${mountpoint}`)
      .join('\0');
  // The table tells of a change by POLLPRI, for which the event loop cannot wait. An epoll makes that readable.
  const [table, epoll] = [fs.openSync(TABLE, 'r'), check(epollCreate(O_CLOEXEC))];
  check(epollControl(epoll, EPOLL_CTL_ADD, table, new Uint8Array(Uint32Array.of(EPOLLPRI, 0, 0, 0).buffer)));
  let known = mounts();
  const poll = watchReadable(epoll, () => {
    const before = known;
    if ((known = mounts()) !== before) changed();
  });
  poll.unref();
  return {
    close() {
      poll.close();
      for (const fd of [epoll, table]) fs.closeSync(fd);
    },
  };
}

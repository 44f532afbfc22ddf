import { bind } from '../libc.js';

const ioctl = bind('int ioctl(int, unsigned long, void *)');

const [FS_IOC_GETFLAGS, FS_CASEFOLD_FL] = [0x80086601, 0x40000000];
const result = Buffer.alloc(8);

/** Whether a folder that is open for reading finds a name in any case, as after `chattr +F`. */
export const foldsCase = (fd: number): boolean =>
  ioctl(fd, FS_IOC_GETFLAGS, result) === 0 && (result.readUInt32LE() & FS_CASEFOLD_FL) !== 0;

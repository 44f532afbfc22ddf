import { bind, check } from './libc.js';
import { routable } from './routes.js';

const lseek = bind('int64_t lseek(int, int64_t, int)');
const SEEK_END = 2;

/** Moves a descriptor to the end of its file, and gives that position. */
export const seekToEnd = routable('seekToEnd', (fd): number => check(lseek(fd, 0, SEEK_END)));

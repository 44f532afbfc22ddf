/** What appenders go on writing to a file that has lost its last name. History gets it when the last of them closes. */
import { constants } from 'node:fs';
import type { Author } from '../change/change.js';
import type { ReleaseListener } from '../files/base-handle.js';
import type { FileHandle } from '../files/file-handle.js';
import type { LiveFile } from '../files/live-file.js';
import type { Link } from '../source/inode.js';
import { reopenAsOwner, statAt } from '../source/source.js';
import { attempt } from '../sys/errors.js';
import { runDetached } from '../sys/guard/section.js';
import { sizeOf } from '../sys/io.js';
import { checkpoint } from '../vfs/checkpoint.js';
import { isFile } from '../vfs/flags.js';
import { after } from '../vfs/later.js';
import { lengthOf } from './copying.js';
import { permissionsBehind } from './rights.js';
import { salvage } from './salvage.js';

export class StrandedAppends implements ReleaseListener {
  constructor(
    private readonly fd: number,
    private readonly from: number,
    /** The name that the file had. */
    private readonly link: Link,
    private readonly replacer: Author,
  ) {}

  /** A file that still has a name needs none of this. */
  static watch(handle: FileHandle, link: Link, replacer: Author): void {
    const ref = handle.file.source.disk.ref(handle.fd);
    const stat = ref.stat();
    if (stat.nlink > 0) return;
    const shared = [...handle.file.handles].find(({ onRelease }) => onRelease instanceof StrandedAppends)?.onRelease;
    const watch = () => new StrandedAppends(reopenAsOwner(ref, stat, constants.O_RDONLY), stat.size, link, replacer);
    handle.onRelease = shared ?? attempt(watch);
  }

  toRecord() {
    return ['stranded appends', this.fd, this.from, this.link, this.replacer] as const;
  }

  released({ handles, files, source }: LiveFile): void {
    if ([...handles].some(({ onRelease }) => onRelease === this)) return;
    const { fd, from, link } = this;
    const keep = () => {
      const pieces = [{ at: from, length: sizeOf(fd) - from }];
      const stat = lengthOf(pieces) > 0 ? statAt(link) : undefined;
      if (!stat || !isFile(stat.mode)) return undefined;
      const leftover = { fd, pieces, permissions: permissionsBehind(source, fd) };
      return files.using(source.adopt(link.parent, link.name, stat), (file) => salvage(file, this.replacer, leftover));
    };
    runDetached(() => after(attempt(keep), () => checkpoint.close(fd)));
  }
}

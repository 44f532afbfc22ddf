import type { FileHandle } from '../files/file-handle.js';
import type { Descriptor, FileListener } from '../files/listener.js';
import type { LiveFile } from '../files/live-file.js';
import { checkpoint } from '../vfs/checkpoint.js';

/**
 * The file that an append handle was opened on, once its appends go to another. The kernel still has the handle on
 * this one, and so all that it does other than appending is done here, as in a plain folder.
 */
export class Origin implements FileListener {
  readonly base: Descriptor;

  constructor(
    readonly file: LiveFile,
    fd: number,
    readonly handle: FileHandle,
  ) {
    this.base = { fd, current: true };
    file.hold();
    file.listeners.add(this);
  }

  /** The file that `fstat` shows to the handles that have left a deleted one. None while their locks are there. */
  static shownFor({ handles, listeners }: LiveFile): LiveFile | undefined {
    const moved = [...listeners].filter((listener) => listener instanceof Origin).map(({ handle }) => handle);
    const shown = handles.size === 0 ? moved[0]?.file : undefined;
    return moved.every(({ file, lockedFile }) => file === shown && lockedFile === shown) ? shown : undefined;
  }

  close(): void {
    this.file.listeners.delete(this);
    checkpoint.close(this.base.fd);
    this.file.letGo();
  }
}

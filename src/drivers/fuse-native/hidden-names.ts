import { after, recovering } from '../../vfs/later.js';
import type { Later } from '../../vfs/types.js';

const HIDDEN = /\/\.fuse_hidden[0-9a-f]{16}$/;

type Move = (from: string, to: string) => Later<void>;

/**
 * Before libfuse removes or replaces an open file, it renames it to `.fuse_hidden…`, which it
 * deletes at the last close. It does that even if the replacing then fails, so the name is given back here.
 */
export class HiddenNames {
  private readonly byFormerPath = new Map<string, string>();

  rename(from: string, to: string, rename: Move, link: Move): Later<void> {
    const hidden = this.byFormerPath.get(to);
    this.byFormerPath.delete(to);
    const restore = (name: string) =>
      // A link is better, since libfuse goes on using the hidden name for those who have the file open.
      recovering(
        () => link(name, to),
        () => rename(name, to),
      );
    return recovering(
      () => after(rename(from, to), () => void (HIDDEN.test(to) && this.byFormerPath.set(from, to))),
      (error) =>
        after(hidden === undefined ? undefined : restore(hidden), () => {
          throw error;
        }),
    );
  }

  /** The kernel looks a name up between two calls, and never within a rename. So its file was meant to go. */
  lookedUp(path: string): void {
    this.byFormerPath.delete(path);
  }

  unlinked(path: string): void {
    for (const [former, hidden] of this.byFormerPath) if (hidden === path) this.byFormerPath.delete(former);
  }
}

import { constants } from 'node:fs';
import { listingOf } from '../stats/folder.js';
import { fail, Refusal } from '../vfs/errors.js';
import type { Caller, Entry, Later, Listing } from '../vfs/types.js';
import { AddressError } from './address.js';
import { View } from './view-node.js';
import type { Viewable } from './viewable.js';

const folders = new WeakMap<object, Map<string, ViewFolder>>();

/** A view such as `f@line`. It lists nothing. Anyone may pass through: the file's own permissions decide. */
export class ViewFolder extends View {
  private constructor(
    viewed: Viewable,
    suffix: string,
    private readonly child: (name: string) => Entry,
  ) {
    super(viewed, suffix, () => constants.S_IFDIR | 0o777);
  }

  /** The same folder for as long as `file` lives, so that the kernel can keep what it knows of it. */
  static of(file: object, viewed: Viewable, suffix: string, child: (name: string) => Entry): ViewFolder {
    const known = folders.get(file) ?? new Map<string, ViewFolder>();
    const folder = known.get(suffix) ?? new ViewFolder(viewed, suffix, child);
    folders.set(file, known.set(suffix, folder));
    return folder;
  }

  opendir(): Later<Listing> {
    return listingOf(this.base, () => []);
  }

  lookup(name: string): Entry {
    try {
      return this.child(name);
    } catch (error) {
      throw error instanceof AddressError ? new Refusal('EINVAL', `${this.path()}/${name}`, error.message) : error;
    }
  }

  unlink(name: string, caller: Caller): Later<void> {
    const { node } = this.lookup(name);
    return node instanceof View && node.remove ? node.remove(caller) : fail('EPERM');
  }
}

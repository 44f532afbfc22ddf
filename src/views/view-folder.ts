import { constants } from 'node:fs';
import { listingOf } from '../stats/folder.js';
import { fail, Refusal } from '../vfs/errors.js';
import { after } from '../vfs/later.js';
import type { Caller, Entry, Later, Listing } from '../vfs/types.js';
import { AddressError } from './read/address.js';
import { View } from './view-node.js';
import type { Viewable } from './viewable.js';

const folders = new WeakMap<object, Map<string, ViewFolder>>();

/** The same folder for as long as `file` lives, so that the kernel can keep what it knows of it. */
export function keptFolder<T extends ViewFolder>(file: object, suffix: string, create: () => T): T {
  const known = folders.get(file) ?? new Map<string, ViewFolder>();
  const folder = (known.get(suffix) as T | undefined) ?? create();
  folders.set(file, known.set(suffix, folder));
  return folder;
}

/** A view such as `f@line`. It lists nothing. Anyone may pass through: the file's own permissions decide. */
export class ViewFolder extends View {
  constructor(
    viewed: Viewable,
    suffix: string,
    private readonly child: (name: string, caller: Caller) => Entry,
  ) {
    super(viewed, suffix, () => constants.S_IFDIR | 0o777);
  }

  opendir(_caller: Caller): Later<Listing> {
    return listingOf(this.base, () => []);
  }

  lookup(name: string, caller: Caller): Later<Entry | undefined> {
    try {
      return this.child(name, caller);
    } catch (error) {
      throw error instanceof AddressError ? new Refusal('EINVAL', `${this.path()}/${name}`, error.message) : error;
    }
  }

  unlink(name: string, caller: Caller): Later<void> {
    return after(this.lookup(name, caller), (entry) => {
      const { node } = entry ?? fail('ENOENT');
      return node instanceof View && node.remove ? node.remove(caller) : fail('EPERM');
    });
  }
}

import { constants } from 'node:fs';
import { newAttr } from '../vfs/attr.js';
import { fail } from '../vfs/errors.js';
import { after, interruptible } from '../vfs/later.js';
import { joinPath } from '../vfs/names.js';
import { CACHE_NOTHING, type Attr, type Caller, type Entry, type Later, type Listing } from '../vfs/types.js';
import { listingOf, type MemoryNode } from './folder.js';
import { followEntry } from './follow.js';
import { GeneratedFile, guarded, type Owner } from './generated-file.js';

/** A name that was listed this recently is not asked about again, so `cat dir/*` lists once. */
const LISTED_RECENTLY_MS = 100;

export interface FolderGenerator {
  readonly list: () => Later<string[]>;
  readonly read: (name: string) => Later<string | Buffer | undefined>;
  readonly cacheMs: number;
  readonly timeoutMs: number;
  readonly owner?: Owner;
}

class Member extends GeneratedFile {
  override readonly caching = CACHE_NOTHING;
}

/** A folder whose files come and go with an application's state, like /proc/PID. */
export class DynamicFolder implements MemoryNode {
  readonly caching = CACHE_NOTHING;
  private readonly attr: Attr;
  private members = new Map<string, Member>();
  private listedAt = -Infinity;
  private gone = false;

  constructor(
    private readonly path: string,
    private readonly generator: FolderGenerator,
  ) {
    this.attr = newAttr(constants.S_IFDIR | 0o555, generator.owner);
  }

  getattr(): Attr {
    return this.attr;
  }

  removed(): void {
    this.gone = true;
    for (const member of this.members.values()) member.removed();
  }

  /** With no name, everything in the folder has changed. */
  notify(name?: string): void {
    this.listedAt = -Infinity;
    if (name === undefined) for (const member of this.members.values()) member.notify();
    else this.members.get(name)?.notify();
  }

  lookup(name: string, caller: Caller): Later<Entry | undefined> {
    const known = this.members.has(name) && performance.now() - this.listedAt < LISTED_RECENTLY_MS;
    return after(known ? undefined : interruptible(this.refresh(), caller), () => {
      const node = this.members.get(name);
      const find = (file: string) => (this.gone ? fail('ESTALE') : this.members.get(file));
      if (node) return { node, attr: node.getattr() };
      return followEntry(name, (file) => ({ folder: this, find: () => find(file) }));
    });
  }

  opendir(caller: Caller): Later<Listing> {
    const entries = () =>
      [...this.members].map(([name, member]) => ({ name, ino: member.getattr().ino, type: constants.S_IFREG }));
    return interruptible(
      listingOf(this.attr, () => after(this.refresh(), entries)),
      caller,
    );
  }

  private refresh(): Later<void> {
    if (this.gone) fail('ENOENT');
    const { list, read, cacheMs, timeoutMs, owner } = this.generator;
    return after(guarded(this.path, timeoutMs, 'EIO', 'listing it', list), (names) => {
      const member = (name: string) =>
        this.members.get(name) ??
        new Member(joinPath(this.path, name), { generate: () => read(name), cacheMs, timeoutMs, owner });
      this.members = new Map(names.map((name) => [name, member(name)]));
      this.listedAt = performance.now();
    });
  }
}

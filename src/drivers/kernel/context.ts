import type { FuseDevice } from '../../sys/linux/fuse-device.js';
import type { Activity } from '../../vfs/activity.js';
import type { Entry, Later, Node } from '../../vfs/types.js';
import { Backing } from './backing.js';
import { InodeTable } from './inodes.js';
import { OpenFiles } from './open-files.js';
import type { Operation } from './protocol.js';
import { Redirects } from './redirects.js';
import type { Request } from './request.js';
import type { Watchers } from './watchers.js';
import { Wire, type Message } from './wire.js';

export type Device = Pick<FuseDevice, keyof FuseDevice>;

/** A handler sends its own reply. If it throws, the session sends the error. */
export type Handlers = Partial<Record<Operation, (request: Request) => Later<void>>>;

/** What the handlers of one mount share. */
export class Context {
  readonly wire: Wire;
  readonly inodes: InodeTable;
  readonly backing: Backing;
  readonly files: OpenFiles;
  readonly redirects = new Redirects(({ handle, to }) => this.files.abandon(handle, to));
  stopped = false;

  constructor(
    device: Device,
    root: Node,
    readonly activity: Activity,
    readonly watchers: Watchers,
  ) {
    this.wire = new Wire(device);
    this.inodes = new InodeTable(root);
    this.backing = new Backing(device);
    this.files = new OpenFiles(this.inodes, this.backing, this.wire, watchers, activity);
  }

  node(request: Request): Node {
    return this.inodes.get(request.nodeId).node;
  }

  reply(request: Request, message = this.wire.begin()): void {
    this.wire.reply(request.unique, message);
  }

  /** Writes an entry, and counts the lookup that the kernel will later forget. */
  putEntry(
    message: Message,
    parent: number,
    name: string,
    { node, attr }: Entry,
    inode = this.inodes.main(node),
    caching = node.caching,
  ): Message {
    inode.lookups++;
    inode.parent = parent;
    inode.name = name;
    return message.entry(inode.id, inode.told(inode.attrForLookup(attr)), caching);
  }

  replyEntry(request: Request, name: string, entry: Entry): void {
    this.reply(request, this.putEntry(this.wire.begin(), request.nodeId, name, entry));
  }
}
